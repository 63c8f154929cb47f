"""Scalar quantisers of DCT coefficients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.dct import BAND_ORDER

# ITU-T T.81, Annex K, tables K.1 and K.2.
_JPEG_LUMA = (
    *(16, 11, 10, 16, 24, 40, 51, 61),
    *(12, 12, 14, 19, 26, 58, 60, 55),
    *(14, 13, 16, 24, 40, 57, 69, 56),
    *(14, 17, 22, 29, 51, 87, 80, 62),
    *(18, 22, 37, 56, 68, 109, 103, 77),
    *(24, 35, 55, 64, 81, 104, 113, 92),
    *(49, 64, 78, 87, 103, 121, 120, 101),
    *(72, 92, 95, 98, 112, 100, 103, 99),
)
_JPEG_CHROMA = (
    *(17, 18, 24, 47, 99, 99, 99, 99),
    *(18, 21, 26, 66, 99, 99, 99, 99),
    *(24, 26, 56, 99, 99, 99, 99, 99),
    *(47, 66, 99, 99, 99, 99, 99, 99),
    *(99,) * 32,
)
_FLAT = (24,) * 64  # gives about the PSNR of table K.1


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


def jpeg_quantiser(quality: int, chroma: bool = False, flat: bool = False) -> Quantiser:
    """The Annex K table, or a flat one, on libjpeg's quality scale: 50 is the table itself."""
    percent = 5000 // quality if quality < 50 else 200 - 2 * quality
    table = _FLAT if flat else _JPEG_CHROMA if chroma else _JPEG_LUMA
    steps = tuple(float(min(max((table[place] * percent + 50) // 100, 1), 255)) for place in BAND_ORDER)
    return Quantiser(steps, (0.5,) * len(steps))


def flat_step(quality: int) -> float:
    """It halves every 20 points."""
    return round(128 * 2 ** (-quality / 20) * 64) / 64  # exact in every floating-point format


def _per_band(values: tuple[float, ...], like: Tensor) -> Tensor:
    return constant(values, like).view(-1, 1, 1)
