"""The camera's search for the quality that gives a PSNR."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.pixels import Pixels

_BEST = 100
_SLOPE = 0.18  # decibels for each point of quality, on photographs
_GUESSES = 3  # after so many, it bisects


def coarsest_reaching(
    psnr: object,
    original: Sequence[Pixels],
    quantised: Callable[[int], Quantised],
    synthesised: Callable[[Quantised], Sequence[Pixels]],
    name: str,
    guess: int = DEFAULT_QUALITY,
) -> tuple[int, Quantised]:
    """Find a quality at which each of the original's parts reaches the PSNR, and not at the one below."""
    if not isinstance(psnr, int | float) or not 0 < psnr < 100:
        raise DmvcError(f"the PSNR is a number of decibels between 0 and 100, such as 38, not {psnr!r}")
    failing, reaching, found, tries = 0, _BEST + 1, None, 0
    while reaching - failing > 1:
        quality, tries = min(max(guess, failing + 1), reaching - 1), tries + 1
        own = min(map(_psnr, original, synthesised(indices := quantised(quality))))
        if own >= psnr:
            reaching, found = quality, indices
        else:
            failing = quality
        guess = quality + math.ceil((psnr - own) / _SLOPE) if tries <= _GUESSES else (failing + reaching) // 2
    if found is None:
        raise DmvcError(f"{name} reaches only {math.floor(100 * own) / 100} dB at quality {_BEST}, not {psnr:g}")
    return reaching, found


def _psnr(original: Pixels, decoded: Pixels) -> float:
    """It is rounded down, so that no machine's logarithm decides otherwise."""
    error = np.square(np.maximum(original, decoded) - np.minimum(original, decoded), dtype=np.uint16).sum(
        dtype=np.int64
    )
    return math.floor(1e7 * math.log10(255**2 * original.size / error)) / 1e6 if error else 100.0
