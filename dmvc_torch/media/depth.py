"""Samples of more than 8 bits. The codecs have 256 levels, which are spread over the range that a picture uses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.tags import SampleRange

Samples = NDArray[Any]  # [C, H, W] of uint8, uint16 or int16

# By channels: the share of the type's range from which a picture is an ordinary one. Grey is more often a measurement.
ORDINARY_FROM = {1: 3 / 4, 3: 1 / 4}
_MOST_DEFECTS = 1e-3  # the share of dead or stuck pixels


def used_range(pictures: Iterable[Samples]) -> SampleRange | None:
    """Find the range that pictures use together. Returns None if that is much the same as 8 bits of the whole."""
    low, high, signed, widened = 2**16, -(2**16), False, True
    for samples in pictures:
        if samples.itemsize == 1:
            return None
        least, most = _ends(samples)
        low, high, signed = min(low, least), max(high, most), signed or samples.dtype.kind == "i"
        widened = widened and not signed and not (samples % 257).any()  # as 8 bits are when they are saved as 16
        if not signed and high - low >= ORDINARY_FROM[len(samples)] * 2**16:
            return None
    if widened:
        return None
    return SampleRange(low, high, signed) if low < high else SampleRange(low - (low > 0), low + (low <= 0), signed)


def foreseen_range(first: Samples) -> SampleRange | None:
    """Guess the range of a clip that can be read only once: three times that of its first frame."""
    if (used := used_range([first])) is None:
        return None
    kind, span = np.iinfo(first.dtype), max(used.high - used.low, 2**7)
    return SampleRange(max(used.low - span, kind.min), min(used.high + span, kind.max), used.signed)


def _ends(samples: Samples) -> tuple[int, int]:
    """A few pixels at the type's very ends are a sensor's defects, and would leave few levels for the rest."""
    kind, ends = np.iinfo(samples.dtype), (int(samples.min()), int(samples.max()))
    if ends[0] > kind.min and ends[1] < kind.max:
        return ends
    rest = samples[(samples > kind.min) & (samples < kind.max)]
    if samples.size - rest.size > max(1, _MOST_DEFECTS * samples.size) or not rest.size:
        return ends
    inner = int(rest.min()), int(rest.max())
    return inner if 0 < 4 * (inner[1] - inner[0]) < ends[1] - ends[0] else ends


def in_eight_bits(samples: Samples, name: str, bits: int | None, used: SampleRange | None) -> NDArray[np.uint8]:
    """Scale the range that is used, or else all that so many bits hold."""
    if samples.itemsize == 1:
        return samples
    if used is not None:
        if (ends := _ends(samples))[0] < used.low or ends[1] > used.high:
            raise DmvcError(
                f"{name} has samples from {ends[0]} to {ends[1]}, far from the first frame's; "
                "give a file or a list, which can be read twice, or name the bits that they use"
            )
        notice(f"{name}: coded its samples from {used.low} to {used.high} in 256 levels")
        if outside := np.count_nonzero((samples < used.low) | (samples > used.high)):
            notice(f"{name}: took {outside} sample(s) at the very ends of 16 bits for defects, and clipped them")
        return used.to_pixels(samples)
    white = 2 ** (bits or 16) - 1
    if samples.max() > white or samples.min() < 0:
        raise DmvcError(f"{name} has values from {samples.min()} up to {samples.max()}, which {bits} bits do not hold")
    notice(f"{name}: reduced {bits or 16}-bit depth to 8 bits")
    return SampleRange(0, white).to_pixels(samples)
