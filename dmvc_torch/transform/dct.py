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
    blocks = functional.pixel_unshuffle(pad_to_blocks(planes).unsqueeze(-3), BLOCK)
    return _transform(basis(planes), blocks)


def inverse_dct(coefficients: Tensor) -> Tensor:
    """[..., bands, rows, columns] to [..., 8 rows, 8 columns]."""
    return functional.pixel_shuffle(_transform(basis(coefficients).T, coefficients), BLOCK).squeeze(-3)


def _transform(matrix: Tensor, blocks: Tensor) -> Tensor:
    with torch.autocast(blocks.device.type, enabled=False):  # half precision is coarser than a quantiser's step
        stack = blocks.reshape(-1, BANDS, blocks.shape[-2] * blocks.shape[-1])
        return torch.bmm(matrix.expand(len(stack), -1, -1), stack).view(blocks.shape)
