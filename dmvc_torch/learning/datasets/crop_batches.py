"""Batches for the parts of `pyramid`. A whole scene is matched once, and then gives crops for many steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.learning.datasets.crops import RECIPES, TIERED_PRIOR, Crop, Group, groups_of
from dmvc_torch.learning.datasets.footage import Footage
from dmvc_torch.learning.datasets.frame_scenes import MatchedFrame, frame_scenes
from dmvc_torch.learning.datasets.scenes import Scene
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import process_rank

_POOL = 256  # scenes
_FRAMES = 0.85  # their share of the scenes, if there is footage
_FRAME, _COLOUR = (256, 384), 0.3  # for crops: the frames' size, and the share of them that has colour
_WHOLE_FRAME, _STEPS_PER_FRAME = (144, 208), 5  # for the motion, which trains on whole frames

Draw = Callable[[Rng, torch.device, bool], Scene]  # the last tells whether it needs a reference
Drawn = TypeVar("Drawn")


@dataclass(frozen=True)
class Stack:
    """A group's crops in one batch, with the stages to train on."""

    group: Group
    stages: list[range]
    crops: Crop


@dataclass(frozen=True)
class WholeFrame:
    """A frame to train the motion on, with the number of quarters that are known on each level."""

    frame: MatchedFrame
    known: int


Batch = list[Stack] | list[WholeFrame]


@dataclass(frozen=True)
class CachedBatch:
    """A batch for each part that trains, on the device of the parts."""

    parts: dict[str, Batch]
    temporal: bool  # whether it is for the prior and the restorer of frames


class CropBatches(IterableDataset[CachedBatch]):
    """An endless dataset with a batch for each named part, drawn from pools of the latest scenes' crops."""

    def __init__(
        self,
        scenes: Draw | None,
        footage: Footage | None,
        parts: PyramidPrior,
        names: Sequence[str],
        batch_size: int,
        seed: str,
    ) -> None:
        self._scenes, self._footage, self._parts = scenes, footage, parts
        self._names, self._size, self._seed = names, batch_size / 16, seed

    def __iter__(self) -> Iterator[CachedBatch]:
        rngs = {name: Rng(f"{self._seed} {name} {process_rank()}") for name in self._names}
        each = (self._crops(name, rng) if name in RECIPES else self._frames(rng) for name, rng in rngs.items())
        for batches in zip(*each, strict=True):
            yield CachedBatch(dict(zip(self._names, batches, strict=True)), self._footage is not None)

    def _crops(self, part: str, rng: Rng) -> Iterator[Batch]:
        recipe, groups = RECIPES[part], groups_of(part, self._parts, self._footage is not None)
        share, stages = _FRAMES * (part != "matcher"), 1 + (groups is TIERED_PRIOR)  # stages share their forecast
        frames = frame_scenes(self._footage, self._parts, _FRAME, _COLOUR, True, rng) if self._footage else None

        def draw() -> dict[str, list[Crop]]:
            if frames is not None and (self._scenes is None or rng.happens(share)):
                return recipe.cut(next(frames), self._parts, groups, rng)
            assert self._scenes is not None
            device = self._parts.blender.settings.device
            return recipe.cut(self._scenes(rng, device, recipe.needs_reference), self._parts, groups, rng)

        for pool in _pools(draw, self._size / recipe.steps_per_scene):
            batch = []
            for name, group in groups.items():
                if rng.happens(group.chance) and (held := [crop for own in pool for crop in own.get(name, ())]):
                    chosen = rng.choices(held, k=math.ceil(group.in_batch * self._size))
                    stacked = {key: _stacked([crop[key] for crop in chosen]) for key in chosen[0]}
                    stacked["weight"] *= len(held) / len(pool) / len(chosen) / group.chance
                    batch.append(Stack(group, group.draw_stages(self._parts, stages, rng), stacked))
            if batch:
                yield batch

    def _frames(self, rng: Rng) -> Iterator[Batch]:
        assert self._footage is not None
        frames = frame_scenes(self._footage, self._parts, _WHOLE_FRAME, 0, False, rng)
        for pool in _pools(lambda: MatchedFrame.of(next(frames), self._parts), self._size / _STEPS_PER_FRAME):
            yield [WholeFrame(each, rng.choice((0, 0, 2))) for each in rng.choices(pool, k=math.ceil(self._size))]


def _pools(draw: Callable[[], Drawn], per_step: float) -> Iterator[list[Drawn]]:
    """Yield for each step the latest draws. An empty pool fills faster."""
    due, pool = 1.0, list[Drawn]()
    while True:
        due += per_step * (1 + 4 * (1 - len(pool) / _POOL) ** 8)
        while due >= 1:
            with torch.no_grad():
                pool, due = [*pool[1 - _POOL :], draw()], due - 1
        yield pool


def _stacked(tensors: list[Tensor]) -> Tensor:
    return torch.stack(tensors).float()
