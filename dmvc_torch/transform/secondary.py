"""A secondary transform for tiles of a wavelet's bands: a DCT along x, along y or along both. In numpy, for cameras.

A long edge or a stripe leaves a row of like coefficients in a band, which a DCT along it gathers into a few. A tile's
*mode* has the bit 1 for x and the bit 2 for y, and serves all channels. Only whole tiles have one.

All is in integers: values are whole 64ths and the matrices have 14 bits. They are held as float64, in which every sum
of their products is exact, so any BLAS gives the same bits. `tiling` is the tensor counterpart.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.transform.lifting import Plane

Modes = NDArray[np.uint8]  # [3, rows, columns] of tiles, by orientation

MODES, ALONG_X, ALONG_Y = 4, 1, 2
FRACTION = 64
QUIET = 0.375  # a tile whose luma stays below this keeps the mode 0, and takes no time
COST_STEPS, COSTS = 16, 4096  # the table of costs has so many entries for a magnitude of 1, and in all
BIT = 16  # in that table
SHARE = 5  # a mode must save one in so many of its bits, since a prior gets more out of untransformed edges
_MATRIX_BITS = 14
_FREE = 0.5  # the magnitude at which a coefficient begins to cost


@cache
def matrix(side: int) -> NDArray[np.float64]:
    """Return the orthonormal DCT-II, with a row for each frequency."""
    frequency, place = np.ogrid[:side, :side]
    exact = np.cos(np.pi / side * (place + 0.5) * frequency) * np.sqrt((1 + (frequency > 0)) / side)
    return np.rint(exact * 2**_MATRIX_BITS) / 2**_MATRIX_BITS


@cache
def cost_table() -> NDArray[np.uint16]:
    """Tabulate log2(1 + (magnitude / 0.5)^2), which stands for a coefficient's bits and its error together."""
    return np.rint(BIT * np.log2(1 + ((np.arange(COSTS) + 0.5) / COST_STEPS / _FREE) ** 2)).astype(np.uint16)


def tiles_of(bands: Plane, side: int) -> Plane:
    """View the whole tiles of bands [..., h, w] as [..., rows, columns, side, side]."""
    rows, columns = (each // side for each in bands.shape[-2:])
    inner = bands[..., : rows * side, : columns * side]
    return inner.reshape(*bands.shape[:-2], rows, side, columns, side).swapaxes(-3, -2)


def choose(luma: Plane, side: int, margin: int) -> Modes:
    """Find the cheapest modes for luma's details [3, h, w]. Any but 0 must save `margin` bits and a share."""
    tiles = tiles_of(luma, side)
    modes, loud = np.zeros(tiles.shape[:3], np.uint8), _loud(luma, side).nonzero()
    plain = np.rint(tiles[loud] * np.float32(FRACTION)).astype(np.float64)
    along_x = _along_x(plain, matrix(side))
    each = plain, along_x, matrix(side) @ plain, matrix(side) @ along_x
    costs = np.stack([*map(_cost, each)])
    costs[1:] += costs[1:] // SHARE + BIT * margin
    modes[loud] = costs.argmin(0)
    return modes


def transform(bands: Plane, modes: Modes, side: int, inverse: bool = False) -> None:
    """Transform details [C, 3, h, w] in place."""
    tiles, basis = tiles_of(bands, side), matrix(side).T if inverse else matrix(side)
    for mode in range(1, MODES):
        if len((chosen := (modes == mode).nonzero())[0]):
            own = np.rint(tiles[:, *chosen] * np.float32(FRACTION)).astype(np.float64)
            own = _along_x(own, basis) if mode & ALONG_X else own
            tiles[:, *chosen] = (basis @ own if mode & ALONG_Y else own) * (1 / FRACTION)


def _along_x(tiles: NDArray[np.float64], basis: NDArray[np.float64]) -> NDArray[np.float64]:
    return (tiles.reshape(-1, len(basis)) @ basis.T).reshape(tiles.shape)


def _loud(luma: Plane, side: int) -> NDArray[np.bool_]:
    rows, columns = (each // side for each in luma.shape[1:])
    loud = np.abs(luma[:, : rows * side, : columns * side]) >= np.float32(QUIET)
    in_columns = np.logical_or.reduce(loud.reshape(len(luma), rows, side, columns * side), 2)
    return np.logical_or.reduce(in_columns.reshape(len(luma), rows, columns, side), 3)


def _cost(tiles: NDArray[np.float64]) -> NDArray[np.int32]:
    places = np.abs(tiles.reshape(len(tiles), math.prod(tiles.shape[1:])).astype(np.int32))
    places //= FRACTION // COST_STEPS
    return cost_table().take(places, mode="clip").sum(1, np.int32)
