"""The orthonormal 8x8 DCT. Bands are ordered by diagonal, from DC up, so a range of diagonals is a slice."""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

BLOCK = 8
BANDS = BLOCK * BLOCK
# For each band, its place in the row-major 8x8 table of (vertical, horizontal) frequencies.
BAND_ORDER = tuple(sorted(range(BANDS), key=lambda place: (place // BLOCK + place % BLOCK, place)))


@cache
def bands_of_diagonals(first: int, last: int) -> slice:
    """The bands whose two frequencies sum to first..last."""
    sums = [place // BLOCK + place % BLOCK for place in BAND_ORDER]
    return slice(sum(s < first for s in sums), sum(s <= last for s in sums))


@cache
def _basis() -> NDArray[np.float64]:
    frequency, pixel = np.ogrid[:BLOCK, :BLOCK]
    line = np.cos((2 * pixel + 1) * frequency * math.pi / (2 * BLOCK)) * np.sqrt((1 + (frequency > 0)) / BLOCK)
    return np.kron(line, line)[list(BAND_ORDER)]


def basis(like: Tensor) -> Tensor:
    """[bands, pixels], with the device and dtype of `like`."""
    return torch.tensor(_basis(), dtype=like.dtype).to(like.device)


def blocks_along(pixels: int) -> int:
    return -(-pixels // BLOCK)


def pad_to_blocks(planes: Tensor) -> Tensor:
    """Repeat the last row and column of [..., H, W] up to whole blocks."""
    height, width = planes.shape[-2:]
    if height % BLOCK == width % BLOCK == 0:
        return planes
    padded = functional.pad(planes.reshape(-1, height, width), (0, -width % BLOCK, 0, -height % BLOCK), "replicate")
    return padded.view(*planes.shape[:-2], *padded.shape[-2:])


def dct(planes: Tensor) -> Tensor:
    """[..., H, W] of any size to coefficients [..., bands, rows, columns]."""
    blocks = pad_to_blocks(planes).unflatten(-1, (-1, BLOCK)).unflatten(-3, (-1, BLOCK)).transpose(-3, -2)
    *batch, rows, columns, _, _ = blocks.shape
    stack = blocks.reshape(-1, rows * columns, BANDS).mT
    return _product(basis(planes).expand(len(stack), -1, -1), stack).view(*batch, BANDS, rows, columns)


def inverse_dct(coefficients: Tensor) -> Tensor:
    """[..., bands, rows, columns] to [..., 8 rows, 8 columns]."""
    *batch, _, rows, columns = coefficients.shape
    stack = coefficients.reshape(-1, BANDS, rows * columns).mT
    blocks = _product(stack, basis(coefficients).expand(len(stack), -1, -1))
    return blocks.view(-1, columns, BLOCK, BLOCK).transpose(1, 2).reshape(*batch, rows * BLOCK, columns * BLOCK)


def _product(first: Tensor, second: Tensor) -> Tensor:
    with torch.autocast(first.device.type, enabled=False):  # half precision is coarser than a quantiser's step
        return torch.bmm(first, second)
