"""Batches of contexts to train a prior on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.codecs.progressive.rate import Example, examples, information
from dmvc_torch.codecs.progressive.scheme import SCHEME
from dmvc_torch.codecs.wynerziv.layout import LUMA_STAGES, Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning import augment
from dmvc_torch.learning.chance import Chance
from dmvc_torch.learning.render import render_views
from dmvc_torch.learning.trainer import process_rank
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.context import concatenate
from dmvc_torch.sideinfo.priors import LaplacianPrior
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import BLOCK

Views = Sequence[object]  # of one scene, in their order along the baseline

_TILE = (32, 40)  # blocks that are matched together
_CROP = 12  # blocks along the side of a training example
_RIGS: tuple[list[float], ...] = ([0, 1], [0, -1, 1], [0, -1, 1], [0, -0.5, 1], [0, -1, 1, 2])  # rendered cameras
_QUALITIES = (8, 96)
_POOL, _REUSE = 64, 3.0  # tiles to draw from, and how often each of their blocks is drawn on average
_RENDERED, _NO_REFERENCE, _USELESS, _COMPRESSED, _COLOUR = 0.2, 0.07, 0.02, 0.2, 0.3  # shares of the tiles
# How often each stage is drawn, about as its bits: luma's nine and chroma's five.
_STAGE_ODDS = (0.25, 0.5, 1.1, 1.5, 1.3, 1.1, 1.0, 1.0, 0.7, 0.15, 0.2, 0.4, 0.5, 0.3)
_RESTORE_ODDS = (1.0, 0.4)


@dataclass(frozen=True)
class Batch:
    """Examples with the weights that turn their losses into shares of their pictures' rate and distortion."""

    rate: Example
    rate_weight: Tensor  # [batch]
    restore: Example
    restore_weight: Tensor  # [batch]


@dataclass(frozen=True)
class _Tile:
    stages: list[Example]
    restorations: list[Example]
    bits_per_block: float  # with the Laplacian prior
    squared_error: list[float]  # of each component, per coefficient in steps, when the mean is clamped to the bins


class ContextBatches(IterableDataset[Batch]):
    """Endless. Matching a tile costs more than a step of training, so tiles stay in a pool for a while."""

    def __init__(
        self, scenes: Sequence[Views], textures: Sequence[object], batch_size: int, seed: str, reuse: float = _REUSE
    ) -> None:
        self._scenes, self._batch_size, self._seed, self._reuse = scenes, batch_size, seed, reuse
        self._textures = [*textures, *(views[0] for views in scenes)]
        self._read_name = lru_cache(maxsize=128)(self._read_now)

    def __iter__(self) -> Iterator[Batch]:
        chance = Chance(f"{self._seed} {process_rank()}")
        restorations = max(1, self._batch_size // 4)
        blocks_per_tile = math.prod(_TILE) * (sum(_STAGE_ODDS[: len(LUMA_STAGES)]) + 1)
        pool, due = [self._tile(chance) for _ in range(3)], 0.0
        while True:
            due += self._batch_size * _CROP**2 / (blocks_per_tile * self._reuse) * (1 + (len(pool) < _POOL // 2))
            while due >= 1:
                pool, due = [*pool[1 - _POOL :], self._tile(chance)], due - 1
            rate = [_draw_stage(chance.choice(pool), chance) for _ in range(max(1, self._batch_size - restorations))]
            restore = [_draw_restoration(chance.choice(pool), chance) for _ in range(restorations)]
            yield Batch(*_stack(rate), *_stack(restore))

    @torch.no_grad()
    def _tile(self, chance: Chance) -> _Tile:
        quality = round(chance.triangular(*_QUALITIES, 45))
        views, tile = self._views(chance)
        target, *references = views
        if chance.happens(_NO_REFERENCE):
            references = []
        elif chance.happens(_USELESS):
            references = [reference.flip(-1, -2) for reference in references]
        target, references = _to_bytes(target), [_to_bytes(augment.vary_camera(each, chance)) for each in references]
        if chance.happens(_COMPRESSED):
            references = [augment.compress(each, quality, chance) for each in references]
        layout = Layout(SCHEME, target.shape[2], target.shape[1], chance.happens(_COLOUR), quality)
        planes = [to_planes(each.float())[: len(layout.quantisers)] for each in (target, *references)]
        found = list(examples(layout, planes[0], planes[1:], tile))
        stages = [each for each in found if each.context.wanted.any()]
        restorations = [each for each in found if not each.context.wanted.any()]
        bits = sum(float(information(LaplacianPrior(), each).sum()) for each in stages)
        errors = [
            float((e.context.mean.clamp(*e.context.bins()) - e.coefficients).square().mean()) for e in restorations
        ]
        return _Tile(stages, restorations, bits / math.prod(_TILE), errors)

    def _views(self, chance: Chance) -> tuple[Tensor, Region]:
        """A target and its references, [views, 3, H, W], and the tile to code."""
        size = [side * BLOCK for side in _TILE]
        if chance.happens(_RENDERED):
            places = chance.choice(_RIGS)
            views = render_views(lambda: self._read(chance.choice(self._textures)), (320, 448), places, chance)
            views = augment.add_noise(augment.vary_scene(views, chance), chance)
        else:
            scene = chance.choices(self._scenes, [min(len(views), 4) for views in self._scenes])[0]
            views = self._stack_views(_choose_views(scene, chance))
            top, left = (
                chance.randint(0, max(0, have - 2 * want))
                for have, want in zip(views.shape[2:], (320, 448), strict=True)
            )
            views = augment.vary_scene(views[..., top : top + 640, left : left + 896], chance)
            views = augment.add_noise(views, chance) if chance.happens(0.15) else views
        views = views[..., chance.randrange(BLOCK) % views.shape[2] :, chance.randrange(BLOCK) % views.shape[3] :]
        while views.shape[2] < size[0] or views.shape[3] < size[1]:  # a small picture is repeated, mirrored downward
            views = torch.cat([views, views.flip(2)], 2) if views.shape[2] < size[0] else torch.cat([views, views], 3)
        top, left = (
            2 * chance.randint(0, (have - want) // (2 * BLOCK))
            for have, want in zip(views.shape[2:], size, strict=True)
        )
        return views, Region(top, left, *_TILE)

    def _stack_views(self, names: list[object]) -> Tensor:
        views = [self._read(name) for name in names]
        if len({view.shape for view in views}) > 1:
            raise DmvcError(f"the views of a scene differ in size: {', '.join(map(str, names))}")
        return torch.stack(views)

    def _read(self, picture: object) -> Tensor:
        read = self._read_name if isinstance(picture, str) else self._read_now
        return read(picture).expand(3, -1, -1).float()

    @staticmethod
    def _read_now(picture: object) -> Tensor:
        return as_picture(picture, "a training picture").cpu()


def require_views(scenes: Sequence[Views]) -> None:
    if not isinstance(scenes, list | tuple) or not scenes:
        raise DmvcError("there are no scenes to train on; pass a folder, or a list of scenes")
    for number, views in enumerate(scenes, start=1):
        if not isinstance(views, list | tuple) or len(views) < 2:
            raise DmvcError(f"scene {number} is unpaired: a scene is a list of two or more views")


def _choose_views(scene: Views, chance: Chance) -> list[object]:
    """The target first. Where there are views on both sides, mostly one of each."""
    target = chance.randrange(len(scene))
    sides = [side for side in (range(max(0, target - 4), target), range(target + 1, len(scene))[:4]) if side]
    if chance.happens(0.3):
        sides = [chance.choice(sides)]
    return [scene[target], *(scene[chance.choice(side)] for side in sides)]


def _to_bytes(view: Tensor) -> Tensor:
    return view.round().clamp(0, 255).to(torch.uint8)


def _draw_stage(tile: _Tile, chance: Chance) -> tuple[Example, float]:
    example = chance.choices(tile.stages, _STAGE_ODDS[: len(tile.stages)])[0]
    return _crop(example, chance), 1 / (tile.bits_per_block + 4)


def _draw_restoration(tile: _Tile, chance: Chance) -> tuple[Example, float]:
    component = chance.choices(range(len(tile.restorations)), _RESTORE_ODDS[: len(tile.restorations)])[0]
    return _crop(tile.restorations[component], chance), 1 / (tile.squared_error[component] + tile.squared_error[0]) * 2


def _crop(example: Example, chance: Chance) -> Example:
    channel = chance.randrange(len(example.coefficients))
    top, left = (
        min(max(chance.randint(-3, size - _CROP + 3), 0), size - _CROP) for size in example.coefficients.shape[2:]
    )

    def crop(values: Tensor) -> Tensor:
        values = values[channel : channel + 1]
        return (
            values[..., top : top + _CROP, left : left + _CROP] if values.dim() > 1 and values.shape[-1] > 1 else values
        )

    return Example(example.context.apply(crop), crop(example.coefficients))


def _stack(drawn: list[tuple[Example, float]]) -> tuple[Example, Tensor]:
    chosen, weights = zip(*drawn, strict=True)
    coefficients = torch.cat([each.coefficients for each in chosen])
    return Example(concatenate([each.context for each in chosen]), coefficients), torch.tensor(weights)
