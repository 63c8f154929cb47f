"""What a prior sees of one stage, and what it answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn import functional

from dmvc_torch.codecs.pyramid.layout import BANDS, QUARTERS, phase_of
from dmvc_torch.codecs.pyramid.quantiser import FRACTION, ROUNDING, USUAL_DEAD_ZONE
from dmvc_torch.exchange.distributions import CdfModel, bits_between
from dmvc_torch.transform.constants import table

_ROUNDING = ROUNDING / FRACTION


@dataclass(frozen=True)
class Context:
    """One level before one of its stages. Values are in quantiser steps, and h and w are even.

    The nine bands are the details along x, along y and along both: of luma, and then of each chroma.
    In a tile with a secondary transform, `indices`, `predicted` and `doubt` have frequencies in place of positions.
    The conditions are the level, log2 of the step, 1 if the level has colour, the number of references, how many of
    those are frames of the same camera, and log2 of the step over those frames' step.
    """

    indices: Tensor  # [B, 9, h, w]: those that are decoded, and 0 elsewhere
    low: Tensor  # [B, 3, h, w]: the decoded low band
    parents: Tensor  # [B, 2, h, w]: the summed magnitudes of the coarser level's indices, for luma and for chroma
    predicted: Tensor  # [B, 9, h, w]: the blend of the references' details
    predicted_low: Tensor  # [B, 3, h, w]: that of their low bands, less the mean of 3x3 samples
    doubt: Tensor  # [B, 3, h, w]: the uncertainty of each of luma's predictions, as a variance
    conditions: Tensor  # [B, 6]
    quarters: range  # of each band that this stage holds; the earlier ones are decoded
    finest: bool  # whether this is level 1
    frequencies: Tensor | None = None  # [B, 6, h, w]: along x for each orientation, then y; 0 for none, 1 for a mean
    tier: int = 0  # see `generations.tier_of`
    forecast: Tensor | None = None  # [B, 9, h, w]: what a `TieredPrior` expected before the level's first stage,
    spread: Tensor | None = None  # [B, 4, h, w]: the logarithm of its scale, for luma's bands and for chroma,
    features: Tensor | None = None  # and its features

    @property
    def known(self) -> Tensor:
        """1 where an index is decoded, [1, 9, h, w]."""
        return known_after(self.quarters.start, self.indices)

    def select(self, bands: Tensor) -> Tensor:
        """Pick this stage's values from bands [B, 9, h, w]. Returns [B, 9 * quarters, h / 2, w / 2]."""
        return functional.pixel_unshuffle(bands, 2).index_select(1, places_of(self.quarters, bands))

    def apply(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Change each of the tensors that have rows and columns."""
        planes = {name: change(each) for name, each in vars(self).items() if getattr(each, "ndim", 0) == 4}
        return replace(self, **planes)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Mixture:
    """Logistic distributions for coefficients in steps. Each field is [B, components, ...], as `Context.select` is."""

    log_weights: Tensor  # normalised
    means: Tensor
    scales: Tensor
    dead_zone: Tensor  # with one component: where the zero bin ends, which the camera varies from 0.66 to 1.03

    @classmethod
    def single(cls, means: Tensor, scales: Tensor) -> "Mixture":
        """Make one logistic for each coefficient. Both are as `Context.select` returns them."""
        means, scales = (each[:, None] for each in torch.broadcast_tensors(means, scales))
        return cls(torch.zeros_like(means), means, scales, torch.full_like(means, USUAL_DEAD_ZONE))

    def apply(self, change: Callable[[Tensor], Tensor]) -> "Mixture":
        return Mixture(*map(change, vars(self).values()))

    def information(self, indices: Tensor) -> Tensor:
        """Estimate the bits of indices [B, ...] in a perfect code."""
        lower, upper = (self._edge(indices[:, None] + n) for n in (0, 1))
        tails = functional.logsigmoid(self._standard(upper)) + functional.logsigmoid(-self._standard(lower))
        return (self.log_weights + tails + self._width(lower, upper).log()).logsumexp(1) / -math.log(2)

    def zero_and_other(self) -> tuple[Tensor, Tensor]:
        """Return the probabilities that an index is 0, and that it is not. Both are precise when small."""
        lower, upper, weights = self._standard(-self.dead_zone), self._standard(self.dead_zone), self.log_weights.exp()
        zero = upper.sigmoid() * (-lower).sigmoid() * self._width(-self.dead_zone, self.dead_zone)
        return (weights * zero).sum(1), (weights * (lower.sigmoid() + (-upper).sigmoid())).sum(1)

    def probabilities(self, least: int, most: int) -> Tensor:
        """Return the probabilities of the indices from least to most, [B, ..., indices]."""
        wide = self.apply(lambda each: each[..., None])
        edges = wide._edge(torch.arange(least, most + 2, dtype=self.means.dtype, device=self.means.device))
        standard, widths = wide._standard(edges), wide._width(edges[..., :-1], edges[..., 1:])
        return (standard[..., 1:].sigmoid() * (-standard[..., :-1]).sigmoid() * widths * wide.log_weights.exp()).sum(1)

    def model(self, inside: Tensor | slice, device: torch.device) -> "MixtureModel":
        """Give the exchange the symbols at some places of each picture in turn."""

        def chosen(field: Tensor) -> Tensor:
            rows = field.flatten(2).transpose(0, 1).to(device)
            return (rows[..., inside] if isinstance(inside, slice) else rows.index_select(2, inside)).flatten(1)[None]

        return MixtureModel(self.apply(chosen))

    def _width(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The last factor in s(b) - s(a) = s(b) s(-a) (1 - exp(a - b)), a form in which nothing cancels."""
        return -((lower - upper) / self.scales).expm1()

    def _edge(self, index: Tensor) -> Tensor:
        """Where the bin of an index begins."""
        return bin_edge(index, self.dead_zone)

    def _standard(self, edge: Tensor) -> Tensor:
        return (edge - self.means) / self.scales


@dataclass(frozen=True)
class MixtureModel:
    """The mixtures of n coefficients, as the exchange's `SymbolModel`."""

    mixture: Mixture  # [1, components, n]

    def take(self, places: Tensor | slice) -> "MixtureModel":
        if isinstance(places, slice):
            return MixtureModel(self.mixture.apply(lambda each: each[:, :, places]))
        return MixtureModel(self.mixture.apply(lambda each: each[0].index_select(1, places)[None]))

    def of_each(self, run: slice, streams: int) -> "MixtureModel":
        return MixtureModel(self.mixture.apply(lambda each: each.unflatten(2, (streams, -1))[..., run].flatten(2)))

    def below(self, values: Tensor) -> Tensor:
        own = self.mixture
        edges = bin_edge(values[:, None], own.dead_zone)
        return (edges - own.means).div_(own.scales).sigmoid_().mul_(own.log_weights.exp()).sum(1).nan_to_num_(0.5)

    def zero_and_other(self) -> tuple[Tensor, Tensor]:
        zero, other = self.mixture.zero_and_other()
        return zero[0], other[0]

    def probabilities(self, least: int, most: int) -> Tensor:
        return self.mixture.probabilities(least, most)[0]


@dataclass(frozen=True)
class Coefficients:
    """A caller's own distribution of coefficients, with what the decoder and the trainer use of a `Mixture`."""

    distribution: Distribution
    shape: tuple[int, ...]  # of the stage

    def information(self, indices: Tensor) -> Tensor:
        return bits_between(self.distribution, *(bin_edge(indices + n, USUAL_DEAD_ZONE) for n in (0, 1)))

    def model(self, inside: Tensor | slice, device: torch.device) -> CdfModel:
        whole = CdfModel.of(self.distribution, self.shape, device, partial(bin_edge, dead_zone=USUAL_DEAD_ZONE))
        return whole.take(whole.places.view(self.shape[0], -1)[:, inside].flatten())


def bin_edge(index: Tensor, dead_zone: Tensor | float) -> Tensor:
    """Find where the bin of an index begins."""
    size = (middle := index - 0.5).abs()
    return torch.where(size < 1, dead_zone, size + (0.5 - _ROUNDING)).copysign(middle)


def known_after(quarters: int, like: Tensor) -> Tensor:
    """Mark with 1 the places of so many quarters in bands like these, [1, 9, h, w]."""
    height, width = like.shape[-2:]
    cell = table(like.device, like.dtype, _cell, quarters)
    return cell.repeat(1, 1, (height + 1) // 2, (width + 1) // 2)[..., :height, :width]


def places_of(quarters: range, like: Tensor) -> Tensor:
    """Find a stage's parts among the 36 planes that `pixel_unshuffle` makes of nine bands."""
    return table(like.device, torch.int64, _places, quarters)


def _places(quarters: range) -> list[int]:
    phases = ((band, *phase_of(band, quarter)) for band in range(BANDS) for quarter in quarters)
    return [QUARTERS * band + 2 * row + column for band, row, column in phases]


def _cell(quarters: int) -> np.ndarray:
    return np.isin(np.arange(BANDS * QUARTERS), _places(range(quarters))).reshape(1, BANDS, 2, 2)
