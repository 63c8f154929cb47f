"""The orthonormal 8x8 DCT. Bands are ordered by diagonal, from DC up, so a range of diagonals is a slice.

In the pixel domain the transform only reorders: the bands are a block's pixels, spread so that the first few cover it.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from dmvc_torch.transform.constants import table

BLOCK = 8
BANDS = BLOCK * BLOCK
# For each band, its place in the row-major 8x8 table of (vertical, horizontal) frequencies.
BAND_ORDER = tuple(sorted(range(BANDS), key=lambda place: (place // BLOCK + place % BLOCK, place)))


@cache
def bands_of_diagonals(first: int, last: int) -> slice:
    """The bands whose two frequencies sum to first..last."""
    sums = [place // BLOCK + place % BLOCK for place in BAND_ORDER]
    return slice(sum(s < first for s in sums), sum(s <= last for s in sums))


def _basis(pixel_domain: bool) -> NDArray[np.float64]:
    if pixel_domain:
        dither = np.zeros((1, 1))
        while len(dither) < BLOCK:  # Bayer's matrix
            dither = np.block([[4 * dither, 4 * dither + 2], [4 * dither + 3, 4 * dither + 1]])
        return np.eye(BANDS)[dither.argsort(axis=None)]
    frequency, pixel = np.ogrid[:BLOCK, :BLOCK]
    line = np.cos((2 * pixel + 1) * frequency * math.pi / (2 * BLOCK)) * np.sqrt((1 + (frequency > 0)) / BLOCK)
    return np.kron(line, line)[list(BAND_ORDER)]


def basis(like: Tensor, pixel_domain: bool = False) -> Tensor:
    """[bands, pixels], with the device and dtype of `like`."""
    return table(like.device, like.dtype, _basis, pixel_domain)


def blocks_along(pixels: int) -> int:
    return -(-pixels // BLOCK)


def pad_to_blocks(planes: Tensor, side: int = BLOCK) -> Tensor:
    """Repeat the last row and column of [..., H, W] up to whole blocks."""
    height, width = planes.shape[-2:]
    if height % side == width % side == 0:
        return planes
    padded = functional.pad(planes.reshape(-1, height, width), (0, -width % side, 0, -height % side), "replicate")
    return padded.view(*planes.shape[:-2], *padded.shape[-2:])


def dct(planes: Tensor, bands: int = BANDS, *, pixel_domain: bool = False) -> Tensor:
    """[..., H, W] of any size to the first coefficients, [..., bands, rows, columns]."""
    blocks = pad_to_blocks(planes).unflatten(-1, (-1, BLOCK)).unflatten(-3, (-1, BLOCK)).transpose(-3, -2)
    *batch, rows, columns, _, _ = blocks.shape
    stack, matrix = blocks.reshape(-1, rows * columns, BANDS).mT, basis(planes, pixel_domain)[:bands]
    return _product(matrix.expand(len(stack), -1, -1), stack).view(*batch, bands, rows, columns)


def inverse_dct(coefficients: Tensor, *, pixel_domain: bool = False) -> Tensor:
    """[..., bands, rows, columns] to [..., 8 rows, 8 columns]. Bands beyond those given are 0."""
    *batch, bands, rows, columns = coefficients.shape
    stack = coefficients.reshape(-1, bands, rows * columns).mT
    blocks = _product(stack, basis(coefficients, pixel_domain)[:bands].expand(len(stack), -1, -1))
    return blocks.view(-1, columns, BLOCK, BLOCK).transpose(1, 2).reshape(*batch, rows * BLOCK, columns * BLOCK)


def _product(first: Tensor, second: Tensor) -> Tensor:
    with torch.autocast(first.device.type, enabled=False):  # half precision is coarser than a quantiser's step
        return torch.bmm(first, second)
