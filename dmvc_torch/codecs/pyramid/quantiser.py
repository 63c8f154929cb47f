"""The camera's quantiser, in numpy. Coefficients are in steps. `analysis` has its tensor twin.

A lone coefficient costs about ten bits, and one among others two. So the zero bin narrows as the neighbours grow, which
is most of what rate-distortion optimised quantisation gains. The neighbours are those in space, in orientation and in
colour.
"""

from collections.abc import Sequence

import numpy as np

from dmvc_torch.codecs.wynerziv.binarisation import Indices
from dmvc_torch.transform.lifting import Plane

FRACTION = 32  # magnitudes are whole 32nds of a step
ROUNDING = 12  # of those: where a magnitude beyond the zero bin rounds up
ACTIVE_FROM, ACTIVE_TO = 11, 43  # the range in which a neighbour's magnitude counts
WIDEST, NARROWEST, NARROWING = 33, 21, 3  # the zero bin's edge falls by 1 for each 2**NARROWING of activity
LARGEST = 2**14 - 1  # index


def quantise(channels: Sequence[Plane]) -> Indices:
    """Quantise one level's details, [3, h, w] for each channel. Returns [channels, 3, h, w].

    Few coefficients can be other than 0, so only those look at their neighbours.
    """
    count, (bands, height, width) = len(channels), channels[0].shape
    own = np.zeros((count, bands, height + 2, width + 2), np.uint8)
    places, values = [], []
    for details, active in zip(channels, own, strict=True):
        magnitude = np.abs(details)
        places.append(np.flatnonzero(magnitude >= np.float32(NARROWEST / FRACTION)))
        values.append(details.ravel()[places[-1]])
        magnitude *= np.float32(FRACTION)
        np.subtract(
            magnitude.clip(ACTIVE_FROM, ACTIVE_TO, magnitude).astype(np.uint8), ACTIVE_FROM, active[:, 1:-1, 1:-1]
        )
    indices = np.zeros((count, bands * height * width), np.int16)
    by_channel, by_band, flat = own.sum(1, np.uint8), own.sum(0, np.uint8).ravel(), own.reshape(count, -1)
    for channel, (place, value) in enumerate(zip(places, values, strict=True)):
        rows = place // width
        inner = place + 2 * rows + (2 * (rows // height) + 1) * (width + 2) + 1
        sides, corners = (
            sum(flat[channel].take(inner + n).astype(np.int16) + flat[channel].take(inner - n) for n in away)
            for away in ((1, width + 2), (width + 1, width + 3))
        )
        activity = (
            2 * (sides - flat[channel].take(inner))
            + corners
            + by_band.take(inner)
            + by_channel[channel].ravel().take(inner, mode="wrap")
        )
        magnitude = (np.abs(value) * np.float32(FRACTION)).astype(np.int32)
        size = ((magnitude + ROUNDING) // FRACTION).clip(1, LARGEST) * (magnitude >= WIDEST - (activity >> NARROWING))
        indices[channel, place] = np.copysign(size, value)
    return indices.reshape(count, bands, height, width)
