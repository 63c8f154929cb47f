"""The camera's transform and quantiser in Numba. They give the bits of their numpy versions."""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.codecs.pyramid.camera_transform import Adapt, Routines, Rows
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, MID_GREY
from dmvc_torch.codecs.pyramid.quantiser import (
    ACTIVE_FROM,
    ACTIVE_TO,
    FRACTION,
    LARGEST,
    NARROWEST,
    NARROWING,
    ROUNDING,
    WIDEST,
)
from dmvc_torch.ldpc.compiled.jit import helper, kernel
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.golomb import Numbers
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform.lifting import DETAILS, LOW_GAIN, STEPS, Plane, aligned, with_even_sides

_SUMS = ((1, 1, 1, -3 * MID_GREY), (1, 0, -1, 0), (1, -2, 1, 0))


def opponent(pixels: Pixels, step: float) -> Plane:
    pairs = np.ascontiguousarray(with_even_sides(pixels)).view("<u2")
    phases = aligned((len(pairs), 2, 2, pairs.shape[1] // 2, pairs.shape[2]))
    _opponent(np.broadcast_to(pairs, pairs.shape), (np.array(CHANNEL_GAINS) / step).astype(np.float32), phases)
    return phases


def split(phases_of: Rows, size: tuple[int, int], adapt: Adapt) -> tuple[Plane, Sparse]:
    phases = phases_of(slice(None))
    bands = phases.reshape(len(phases), -1, *size)
    active = np.zeros((len(phases), DETAILS, size[0] + 2, size[1] + 2), np.uint8)
    counts = np.zeros((len(phases), DETAILS, size[0]), np.int32)  # of each row's candidates
    for channel in phases:
        _analyse(channel)
    adapt(bands[:, 1:])
    for own in zip(bands[:, 1:], active, counts, strict=True):
        _find_activity(*own)
    places, values = (np.empty(counts.sum(), each) for each in (np.int32, np.int16))
    kept = _quantise(bands, active, counts, places, values)
    return bands[:, 0], Sparse(bands[:, 1:].size, places[:kept], values[:kept])


COMPILED = Routines(opponent, split)


@kernel
def _opponent(pairs: NDArray[np.uint16], gains: Plane, phases: Plane) -> None:
    """pairs: each of two neighbouring pixels. It is read-only, so that one compiled version serves all pictures."""
    last = len(pairs) - 1
    for y in range(pairs.shape[1]):
        reds, greens, blues = pairs[0, y], pairs[last // 2, y], pairs[last, y]
        for column in range(2):
            for channel in range(last + 1):
                row, gain, shift = phases[channel, y % 2, column, y // 2], gains[channel], np.int32(8 * column)
                of_red, of_green, of_blue, offset = _SUMS[channel]
                for x in range(len(row)):
                    red, green, blue = reds[x] >> shift & 255, greens[x] >> shift & 255, blues[x] >> shift & 255
                    row[x] = np.float32(np.int32(of_red * red + of_green * green + of_blue * blue + offset)) * gain


@helper
def _add(target: Plane, first: Plane, second: Plane, factor: float) -> None:
    for x in range(len(target)):
        target[x] += (first[x] + second[x]) * np.float32(factor)


@kernel
def _analyse(phases: Plane) -> None:
    last = phases.shape[2] - 1
    for parity in range(2):
        for y in range(last + 1):
            even, odd = phases[parity, 0, y], phases[parity, 1, y]
            for predict, update in STEPS:
                _add(odd[:-1], even, even[1:], predict)
                odd[-1] += (even[-1] + even[-1]) * np.float32(predict)
                _add(even[1:], odd, odd[1:], update)
                even[0] += (odd[0] + odd[0]) * np.float32(update)
    for parity in range(2):
        even, odd = phases[0, parity], phases[1, parity]
        for predict, update in STEPS:
            for y in range(last + 1):
                _add(odd[y], even[y], even[min(y + 1, last)], predict)
            for y in range(last + 1):
                _add(even[y], odd[max(y - 1, 0)], odd[y], update)
    low, both = phases[0, 0].ravel(), phases[1, 1].ravel()
    for place in range(len(low)):
        low[place] *= np.float32(LOW_GAIN)
        both[place] *= np.float32(1 / LOW_GAIN)


@kernel
def _find_activity(details: Plane, active: NDArray[np.uint8], counts: NDArray[np.int32]) -> None:
    for band in range(DETAILS):
        for y in range(details.shape[1]):
            values, row, count = details[band, y], active[band, y + 1, 1:], np.int32(0)
            for x in range(len(values)):
                magnitude = min(abs(values[x]) * np.float32(FRACTION), np.float32(ACTIVE_TO))
                row[x] = max(np.int32(magnitude), np.int32(ACTIVE_FROM)) - np.int32(ACTIVE_FROM)
                count = np.int32(count + (magnitude >= np.float32(NARROWEST)))
            counts[band, y] = count


@kernel
def _quantise(
    bands: Plane, active: NDArray[np.uint8], counts: NDArray[np.int32], places: Numbers, values: Numbers
) -> int:
    """Fill in the places and the values of the indices that are not 0, and return their number."""
    kept, (height, width) = 0, bands.shape[2:]
    for channel, band, y in np.ndindex(counts.shape):
        if not counts[channel, band, y]:
            continue
        above, row, below = active[channel, band, y], active[channel, band, y + 1], active[channel, band, y + 2]
        for x in range(1, width + 1):
            if row[x] < NARROWEST - ACTIVE_FROM:
                continue
            activity = 2 * (np.int64(above[x]) + below[x] + row[x - 1] + row[x + 1] - row[x])
            activity += np.int64(above[x - 1]) + above[x + 1] + below[x - 1] + below[x + 1]
            for other in range(DETAILS):
                activity += active[channel, other, y + 1, x]
            for other in range(len(active)):
                activity += active[other, band, y + 1, x]
            value = bands[channel, 1 + band, y, x - 1]
            fixed = np.int64(abs(value) * np.float32(FRACTION))
            if fixed >= WIDEST - (activity >> NARROWING):
                size = np.minimum(np.maximum((fixed + ROUNDING) // FRACTION, 1), LARGEST)
                places[kept] = ((channel * DETAILS + band) * height + y) * width + x - 1
                values[kept], kept = size if value > 0 else -size, kept + 1
    return kept
