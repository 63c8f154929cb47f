"""The camera's quantiser, in numpy. Coefficients are in steps. `analysis` has its tensor version.

A lone coefficient costs about ten bits, and one among others two. So the zero bin narrows as the neighbours grow, which
is most of what rate-distortion optimised quantisation gains. The neighbours are those in space, in orientation and in
colour.
"""

from collections.abc import Sequence

import numpy as np

from dmvc_torch.exchange.binarisation import Indices
from dmvc_torch.transform.lifting import Plane

FRACTION = 32  # magnitudes are whole 32nds of a step
ROUNDING = 12  # of those: where a magnitude beyond the zero bin rounds up
ACTIVE_FROM, ACTIVE_TO = 11, 43  # the range in which a neighbour's magnitude counts
WIDEST, NARROWEST, NARROWING = 33, 21, 3  # the zero bin's edge falls by 1 for each 2**NARROWING of activity
USUAL_DEAD_ZONE = 0.85  # that edge in steps, among few neighbours
LARGEST = 2**14 - 1  # index


def quantise(channels: Sequence[Plane]) -> Indices:
    """Quantise one level's details, [3, h, w] for each channel. Returns [channels, 3, h, w].

    Few coefficients can be other than 0, so only those look at their neighbours.
    """
    count, (bands, height, width) = len(channels), channels[0].shape
    active, candidates = np.zeros((count, bands, height + 2, width + 2), np.uint8), []
    for details, own in zip(channels, active, strict=True):
        magnitude = np.abs(details)
        magnitude *= np.float32(FRACTION)
        clipped = magnitude.clip(ACTIVE_FROM, ACTIVE_TO, magnitude).astype(np.uint8)
        candidates.append(np.flatnonzero(clipped >= NARROWEST))
        np.subtract(clipped, ACTIVE_FROM, own[:, 1:-1, 1:-1])
    indices, in_channels = np.zeros((count, bands * height * width), np.int16), active.sum(0, np.uint8)
    for details, own, places, found in zip(channels, active, candidates, indices, strict=True):
        rows, values = places // width, details.ravel().take(places)
        activity = _activity(own, in_channels, places + 2 * rows + (2 * (rows // height) + 1) * (width + 2) + 1)
        fixed = (np.abs(values) * np.float32(FRACTION)).astype(np.int32)
        size = ((fixed + ROUNDING) // FRACTION).clip(1, LARGEST) * (fixed >= WIDEST - (activity >> NARROWING))
        found[places] = np.copysign(size, values)
    return indices.reshape(count, bands, height, width)


def _activity(own: np.ndarray, in_channels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Sum the neighbours at flat places of a channel's padded bands: the four nearest twice, the other eight once."""
    row = own.shape[2]
    sides, corners = (
        own.take(places + np.array([[-a], [a], [-b], [b]])).sum(0, np.int16) for a, b in ((1, row), (row - 1, row + 1))
    )
    in_bands = own.sum(0, np.uint8).take(places % own[0].size)
    return 2 * (sides - own.take(places)) + corners + in_bands + in_channels.take(places)
