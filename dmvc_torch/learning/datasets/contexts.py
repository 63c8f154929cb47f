"""Batches of contexts to train a prior on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.codecs.progressive.priors import LaplacianPrior
from dmvc_torch.codecs.progressive.rate import Example, information
from dmvc_torch.codecs.wynerziv.model import concatenate
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import process_rank

_CROP = 12  # blocks along the side of a training example
_POOL, _REUSE = 64, 3.0  # calls of the source to draw from, and how often each of their blocks is drawn on average
_RESTORE_ODDS = (1.0, 0.4)
_LEAST_ERROR = 1e-4  # a blank frame has none


@dataclass(frozen=True)
class Batch:
    """Examples with the weights that turn their losses into shares of their pictures' rate and distortion."""

    rate: Example
    rate_weight: Tensor  # [batch]
    restore: Example
    restore_weight: Tensor  # [batch]


@dataclass(frozen=True)
class Tile:
    """All examples of one tile. A key frame has restorations only."""

    stages: list[Example]
    odds: Sequence[float]  # how often each stage is drawn
    restorations: list[Example]
    bits_per_block: float  # with the Laplacian prior
    squared_error: list[float]  # of each component, per coefficient in steps, when the mean is clamped to the bins

    @classmethod
    def of(cls, found: list[Example], odds: Sequence[float]) -> "Tile":
        stages = [each for each in found if not each.context.known.all()]
        restorations = [each for each in found if each.context.known.all()]
        bits = sum(float(information(LaplacianPrior(), each).sum()) for each in stages)
        errors = [
            float((e.context.mean.clamp(*e.context.bins()) - e.coefficients).square().mean()) for e in restorations
        ]
        return cls(stages, odds[: len(stages)], restorations, bits / found[0].coefficients[:, 0].numel(), errors)

    @property
    def crops(self) -> float:
        """About how many different crops the tile holds."""
        return self.restorations[0].coefficients[:, 0].numel() * (sum(self.odds) + 1) / _CROP**2


TileSource = Callable[[Rng], list[Tile]]


class Pictures:
    """Reads training pictures as float [3, H, W], and keeps the latest files in memory."""

    def __init__(self) -> None:
        self._read_name = lru_cache(maxsize=128)(self._read)

    def __call__(self, picture: object) -> Tensor:
        return (self._read_name if isinstance(picture, str) else self._read)(picture).expand(3, -1, -1).float()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A spawned process starts with none."""
        return type(self), ()

    @staticmethod
    def _read(picture: object) -> Tensor:
        return as_picture(picture, "a training picture").cpu()


class ContextBatches(IterableDataset[Batch]):
    """An endless dataset. Matching a tile costs more than a training step, so tiles are reused from a pool."""

    def __init__(self, source: TileSource, batch_size: int, seed: str, reuse: float = _REUSE) -> None:
        self._source, self._batch_size, self._seed, self._reuse = source, batch_size, seed, reuse

    def __iter__(self) -> Iterator[Batch]:
        rng = Rng(f"{self._seed} {process_rank()}")
        restorations = max(1, self._batch_size // 4)
        pool, due = [torch.no_grad()(self._source)(rng) for _ in range(3)], 0.0
        while True:
            due += self._batch_size / self._reuse * (1 + (len(pool) < _POOL // 2))
            while due >= (crops := sum(tile.crops for tile in pool[-1])):
                pool, due = [*pool[1 - _POOL :], torch.no_grad()(self._source)(rng)], due - crops
            tiles = [tile for found in pool for tile in found]
            coded = [tile for tile in tiles if tile.stages]
            rate = [_draw_stage(rng.choice(coded), rng) for _ in range(max(1, self._batch_size - restorations))]
            restore = [_draw_restoration(rng.choice(tiles), rng) for _ in range(restorations)]
            yield Batch(*_stack(rate), *_stack(restore))


def _draw_stage(tile: Tile, rng: Rng) -> tuple[Example, float]:
    example = rng.choices(tile.stages, tile.odds)[0]
    return _crop(example, rng), 1 / (tile.bits_per_block + 4)


def _draw_restoration(tile: Tile, rng: Rng) -> tuple[Example, float]:
    component = rng.choices(range(len(tile.restorations)), _RESTORE_ODDS[: len(tile.restorations)])[0]
    error = tile.squared_error[component] + tile.squared_error[0] + _LEAST_ERROR
    return _crop(tile.restorations[component], rng), 2 / error


def _crop(example: Example, rng: Rng) -> Example:
    channel = rng.randrange(len(example.coefficients))
    top, left = (
        min(max(rng.randint(-3, size - _CROP + 3), 0), size - _CROP) for size in example.coefficients.shape[2:]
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
