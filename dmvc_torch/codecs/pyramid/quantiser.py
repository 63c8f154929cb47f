"""The camera's quantiser, in numpy. Coefficients are in steps. `analysis` has its tensor version.

A lone coefficient costs about ten bits, and one among others two. So the zero bin narrows as the neighbours grow, which
is most of what rate-distortion optimised quantisation gains. The neighbours are those in space, in orientation and in
colour.
"""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.streams.golomb import Numbers
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform.lifting import DETAILS, Plane

FRACTION = 32  # magnitudes are whole 32nds of a step
ROUNDING = 12  # of those: where a magnitude beyond the zero bin rounds up
ACTIVE_FROM, ACTIVE_TO = 11, 43  # the range in which a neighbour's magnitude counts
WIDEST, NARROWEST, NARROWING = 33, 21, 3  # the zero bin's edge falls by 1 for each 2**NARROWING of activity
USUAL_DEAD_ZONE = 0.85  # that edge in steps, among few neighbours
LARGEST = 2**14 - 1  # index
CENTROID = 0.02  # how far beyond its index the mean magnitude in a bin lies


class Quantiser:
    """Quantises one level's details [C, 3, h, w], which come in strips.

    Few coefficients are large enough to count as neighbours, and fewer can be other than 0. Only those are kept.
    """

    def __init__(self, channels: int, size: tuple[int, int]) -> None:
        self._size, self._active = size, np.zeros((channels, DETAILS, size[0] + 2, size[1] + 2), np.uint8)
        self._candidates: list[tuple[NDArray[np.int32], NDArray[np.int32]]] = []  # padded places, and values

    def add(self, top: int, details: Plane) -> None:
        """Take the rows from `top` on."""
        (height, width), sizes = self._size, np.abs(details)
        places = (sizes.ravel() >= np.float32((ACTIVE_FROM + 1) / FRACTION)).nonzero()[0]
        fixed, rows = (sizes.take(places) * np.float32(FRACTION)).astype(np.int32), places // width
        padded = (
            places + 2 * rows + (rows // sizes.shape[2] * (height + 2 - sizes.shape[2]) + top + 1) * (width + 2) + 1
        )
        self._active.ravel()[padded] = np.minimum(fixed, ACTIVE_TO) - ACTIVE_FROM
        kept = (fixed >= NARROWEST).nonzero()[0]
        fixed, negative = fixed.take(kept), np.signbit(details).take(places.take(kept))
        self._candidates.append((padded.take(kept).astype(np.int32), np.where(negative, -fixed, fixed)))

    def indices(self) -> Sparse:
        found, (height, width) = [], self._size
        while self._candidates:
            padded, values = self._candidates.pop(0)
            edges = WIDEST - (_activity(self._active, padded.astype(np.int64)) >> NARROWING)
            values, padded = values.take(kept := (np.abs(values) >= edges).nonzero()[0]), padded.take(kept)
            sizes = np.maximum(np.minimum((np.abs(values) + ROUNDING) // FRACTION, LARGEST), 1) * np.sign(values)
            rows = padded // (width + 2)
            found.append((padded - 2 * rows - (2 * (rows // (height + 2)) + 1) * width - 1, sizes.astype(np.int16)))
        places, indices = map(np.concatenate, zip(*found, strict=True))
        order = places.argsort(kind="stable")  # which merges the strips' rising runs
        count = len(self._active) * DETAILS * height * width
        return Sparse(count, places.take(order), indices.take(order))


def _activity(active: NDArray[np.uint8], places: Numbers) -> Numbers:
    """Sum the neighbours at flat places of the padded bands: the four nearest twice, and the others once."""
    (channels, bands), row, band = active.shape[:2], active.shape[3], active[0, 0].size
    near = active.take(places + np.array([0, -1, 1, -row, row, -row - 1, -row + 1, row - 1, row + 1])[:, None])
    in_channel = places - places // (bands * band) * (bands * band)
    in_bands = active.take(places - in_channel // band * band + band * np.arange(bands)[:, None])
    in_channels = active.reshape(channels, -1).take(in_channel, 1)
    total = np.add.reduce(np.concatenate([near[1:], near[1:5], in_bands, in_channels]), 0, np.int16)
    return total - 2 * near[0]
