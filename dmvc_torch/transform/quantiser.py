"""Scalar quantisers of DCT coefficients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.transform.constants import constant


@dataclass(frozen=True)
class Quantiser:
    """index = sign(x) floor(|x| / step + rounding), with a step and a rounding offset for each band.

    Coefficients and indices are [..., bands, rows, columns].
    """

    steps: tuple[float, ...]
    rounding: tuple[float, ...]

    def step(self, like: Tensor) -> Tensor:
        """[bands, 1, 1]."""
        return _per_band(self.steps, like)

    def quantise(self, coefficients: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Returns whole numbers, in the coefficients' dtype or in an integer one."""
        return index_of(coefficients / self.step(coefficients), _per_band(self.rounding, coefficients), dtype)

    def bin(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper end of the coefficients that give these indices."""
        rounding, step = _per_band(self.rounding, indices), self.step(indices)
        return lower_edge(indices, rounding) * step, lower_edge(indices + 1, rounding) * step


def index_of(in_steps: Tensor, rounding: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The index of the bin that holds a value."""
    moved = rounding.copysign(in_steps).add_(in_steps)
    return moved.trunc_() if dtype is None else moved.to(dtype)


def lower_edge(index: Tensor, rounding: Tensor | float) -> Tensor:
    """Where the bin of an index begins, in steps."""
    return torch.where(index > 0, index - rounding, index - 1 + rounding)


def flat_step(quality: int) -> float:
    """It halves every 20 points."""
    return round(128 * 2 ** (-quality / 20) * 64) / 64  # exact in every floating-point format


def _per_band(values: tuple[float, ...], like: Tensor) -> Tensor:
    return constant(values, like).view(-1, 1, 1)
