"""The camera's transform and quantiser in Numba, for long clips. They give the bits of their numpy versions."""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.codecs.pyramid.encoder import Routines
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
from dmvc_torch.exchange.binarisation import Indices
from dmvc_torch.ldpc.compiled.jit import helper, kernel
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform.lifting import DETAILS, LOW_GAIN, STEPS, Plane


def analyse(phases: Plane) -> None:
    for channel in phases:
        _analyse(channel)


def quantise(channels: Plane) -> Sparse:
    count, _, height, width = channels.shape
    active = np.zeros((count, DETAILS, height + 2, width + 2), np.uint8)
    indices = np.zeros((count, DETAILS, height, width), np.int16)
    for details, own in zip(channels, active, strict=True):
        _find_activity(details, own)
    for channel, details in enumerate(channels):
        _quantise(details, active, channel, indices[channel])
    return Sparse.of(indices.ravel())


COMPILED = Routines(analyse, quantise)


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
def _find_activity(details: Plane, active: NDArray[np.uint8]) -> None:
    for band in range(DETAILS):
        for y in range(details.shape[1]):
            values, row = details[band, y], active[band, y + 1, 1:]
            for x in range(len(values)):
                magnitude = min(abs(values[x]) * np.float32(FRACTION), np.float32(ACTIVE_TO))
                row[x] = max(np.int32(magnitude), np.int32(ACTIVE_FROM)) - np.int32(ACTIVE_FROM)


@kernel
def _quantise(details: Plane, active: NDArray[np.uint8], channel: int, indices: Indices) -> None:
    for band in range(DETAILS):
        for y in range(details.shape[1]):
            above, row, below = active[channel, band, y], active[channel, band, y + 1], active[channel, band, y + 2]
            for x in range(1, len(row) - 1):
                if row[x] < NARROWEST - ACTIVE_FROM:
                    continue
                activity = 2 * (np.int64(above[x]) + below[x] + row[x - 1] + row[x + 1] - row[x])
                activity += np.int64(above[x - 1]) + above[x + 1] + below[x - 1] + below[x + 1]
                for other in range(DETAILS):
                    activity += active[channel, other, y + 1, x]
                for other in range(len(active)):
                    activity += active[other, band, y + 1, x]
                value = details[band, y, x - 1]
                fixed = np.int64(abs(value) * np.float32(FRACTION))
                if fixed >= WIDEST - (activity >> NARROWING):
                    size = np.minimum(np.maximum((fixed + ROUNDING) // FRACTION, 1), LARGEST)
                    indices[band, y, x - 1] = size if value > 0 else -size
