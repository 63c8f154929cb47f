"""The camera's quantiser, in numpy. Coefficients are in steps. `analysis` has its tensor version.

A lone coefficient costs about ten bits, and one among others two. So the zero bin narrows as the neighbours grow, which
is most of what rate-distortion optimised quantisation gains. The neighbours are those in space, in orientation and in
colour.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.streams.golomb import Numbers
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform.lifting import Plane

FRACTION = 32  # magnitudes are whole 32nds of a step
ROUNDING = 12  # of those: where a magnitude beyond the zero bin rounds up
ACTIVE_FROM, ACTIVE_TO = 11, 43  # the range in which a neighbour's magnitude counts
WIDEST, NARROWEST, NARROWING = 33, 21, 3  # the zero bin's edge falls by 1 for each 2**NARROWING of activity
USUAL_DEAD_ZONE = 0.85  # that edge in steps, among few neighbours
LARGEST = 2**14 - 1  # index
CENTROID = 0.02  # how far beyond its index the mean magnitude in a bin lies
_AT_ONCE = 2**18  # coefficients


def quantise(details: Plane) -> Sparse:
    """Quantise one level's details [C, 3, h, w].

    Few coefficients are large enough to count as neighbours, and fewer can be other than 0. Only those are visited.
    """
    channels, bands, height, width = details.shape
    active, candidates = np.zeros((channels, bands, height + 2, width + 2), np.uint8), []
    for start, part in _in_parts(details):
        places = (np.abs(part) >= np.float32((ACTIVE_FROM + 1) / FRACTION)).nonzero()[0]
        values, rows = part.take(places) * np.float32(FRACTION), (places := places + start) // width
        padded, fixed = places + 2 * rows + (2 * (rows // height) + 1) * (width + 2) + 1, np.abs(values)
        active.ravel()[padded] = np.minimum(fixed, ACTIVE_TO).astype(np.uint8) - ACTIVE_FROM
        kept = (fixed >= NARROWEST).nonzero()[0]
        candidates.append((places.take(kept), padded.take(kept), values.take(kept).astype(np.int32)))
    found = []
    while candidates:
        places, padded, values = candidates.pop(0)
        kept = ((fixed := np.abs(values)) >= WIDEST - (_activity(active, padded) >> NARROWING)).nonzero()[0]
        sizes = np.maximum(np.minimum((fixed.take(kept) + ROUNDING) // FRACTION, LARGEST), 1, dtype=np.int64)
        found.append((places.take(kept), sizes * np.sign(values.take(kept))))
    return Sparse(details.size, *map(np.concatenate, zip(*found, strict=True)))


def _in_parts(details: Plane) -> Iterator[tuple[int, Plane]]:
    """Yield flat parts that fit the cache, with their first places."""
    channels = details.reshape(1 if details.size <= _AT_ONCE else len(details), -1)
    for number, channel in enumerate(channels):
        for start in range(0, len(channel), _AT_ONCE):
            yield number * len(channel) + start, channel[start : start + _AT_ONCE]


def _activity(active: NDArray[np.uint8], places: Numbers) -> Numbers:
    """Sum the neighbours at flat places of the padded bands: the four nearest twice, and the others once."""
    (channels, bands), row, band = active.shape[:2], active.shape[3], active[0, 0].size
    near = active.take(places + np.array([0, -1, 1, -row, row, -row - 1, -row + 1, row - 1, row + 1])[:, None])
    in_channel = places - places // (bands * band) * (bands * band)
    in_bands = active.take(places - in_channel // band * band + band * np.arange(bands)[:, None])
    in_channels = active.reshape(channels, -1).take(in_channel, 1)
    total = np.add.reduce(np.concatenate([near[1:], near[1:5], in_bands, in_channels]), 0, np.int16)
    return total - 2 * near[0]
