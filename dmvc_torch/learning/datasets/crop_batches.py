"""Batches for the parts of `pyramid`. A whole scene is matched once, and then gives crops for many steps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.learning.datasets.crops import RECIPES, Crop, Recipe
from dmvc_torch.learning.datasets.scenes import Scenes
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import process_rank

_POOL = 160  # scenes


@dataclass(frozen=True)
class Stack:
    """A group's crops in one batch, with a stage to train on."""

    group: str
    quarters: range
    crops: Crop


Batch = list[Stack]


class CropBatches(IterableDataset[dict[str, Batch]]):
    """An endless dataset with a batch for each named part, drawn from pools of the latest scenes' crops."""

    def __init__(self, scenes: Scenes, parts: PyramidPrior, names: Sequence[str], batch_size: int, seed: str) -> None:
        self._scenes, self._parts, self._names, self._size, self._seed = scenes, parts, names, batch_size / 16, seed

    def __iter__(self) -> Iterator[dict[str, Batch]]:
        each = (self._batches(RECIPES[name], Rng(f"{self._seed} {name} {process_rank()}")) for name in self._names)
        return (dict(zip(self._names, batches, strict=True)) for batches in zip(*each, strict=True))

    def _batches(self, recipe: Recipe, rng: Rng) -> Iterator[Batch]:
        due = 1.0
        pool: list[dict[str, list[Crop]]] = []
        while True:
            due += self._size / recipe.steps_per_scene * (1 + 8 * (1 - len(pool) / _POOL) ** 2)
            while due >= 1:
                with torch.no_grad():
                    crops = recipe.cut(self._scenes(rng, recipe.needs_reference), self._parts, rng)
                pool, due = [*pool[1 - _POOL :], crops], due - 1
            batch = []
            for name, group in recipe.groups.items():
                if held := [crop for own in pool for crop in own.get(name, ())]:
                    chosen = rng.choices(held, k=math.ceil(group.in_batch * self._size))
                    stacked = {key: _stacked([crop[key] for crop in chosen]) for key in chosen[0]}
                    stacked["weight"] *= len(held) / len(pool) / len(chosen)
                    batch.append(Stack(name, rng.choice(group.stages), stacked))
            yield batch


def _stacked(tensors: list[Tensor]) -> Tensor:
    return torch.stack(tensors).float()
