"""A picture that must reach a PSNR: the camera's search for its quality, and the decoder's check of its restorer.

The restorer gains on photographs, but can lose on noise or text, and a decoder has no original to tell. So the camera
adds a *sketch* of its plain picture's error: the signs of some random sums of it. The same sums of a change to that
picture show how the two correlate (Charikar 2002), and so what the change gains.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.stream import ERROR_UNIT, SKETCH_SUMS, Header, Sketch, Stream

_BEST, _SLOPE = 100, 0.18  # the second: decibels for each point of quality, on photographs
_GUESSES = 3  # after so many, the search bisects
_NONZEROS_PER_SUM = 8  # so that a sketch takes about 2% of a file at most
_LEAST_TERMS = 16  # of a sum, for it to be about normal
_SIGMAS = 3.3  # by which the estimated correlation is taken to be too high
_SHARES = (1.0, 0.7, 0.45, 0.2)  # of the restorer's change, to try in turn


def file_reaching(
    psnr: object,
    original: Pixels,
    header: Header,
    quantised: Callable[[int], Quantised],
    synthesised: Callable[[Quantised], Pixels],
    name: str,
    guess: int = DEFAULT_QUALITY,
) -> tuple[Stream, Quantised]:
    """Code at a quality whose plain synthesis reaches the PSNR, while that of the one below does not."""
    if not isinstance(psnr, int | float) or not 0 < psnr < 100:
        raise DmvcError(f"the PSNR is a number of decibels between 0 and 100, such as 38, not {psnr!r}")
    allowed, failing, reaching, found, tries = int(255**2 * ERROR_UNIT / 10 ** (psnr / 10)), 0, _BEST + 1, None, 0
    while reaching - failing > 1:
        quality, tries = min(max(guess, failing + 1), reaching - 1), tries + 1
        error = _difference(original, synthesised(indices := quantised(quality)))
        if (own := _mean_square(error)) <= allowed:
            reaching, found = quality, (indices, error, own)
        else:
            failing = quality
        lack = round(10 * math.log10((own + 1) / (allowed + 1)), 3)  # so that no machine's logarithm decides
        guess = quality + math.ceil(lack / _SLOPE) if tries <= _GUESSES else (failing + reaching) // 2
    if found is None:
        raise DmvcError(f"{name} reaches only {psnr - lack - 0.005:.2f} dB at quality {_BEST}, not {psnr:g}")
    indices, error, own = found
    most = min(indices.nonzeros // _NONZEROS_PER_SUM, error.size // _LEAST_TERMS)
    count = max(each for each in SKETCH_SUMS if each <= most)
    sketch = Sketch(allowed, own, np.packbits(_sums(error, count) < 0).tobytes())
    return indices.file(replace(header, quality=reaching, sketch=sketch)), indices


def within(sketch: Sketch, plain: Pixels, restored: Pixels) -> Pixels:
    """Go from the plain picture towards the restored one as far as surely keeps the PSNR."""
    whole, count = _difference(restored, plain), sketch.sums
    signs = 1 - 2.0 * np.unpackbits(np.frombuffer(sketch.signs, np.uint8), count=count)
    for share in _SHARES:
        change = whole if share == 1 else np.rint(whole * np.float32(share)).astype(np.int16)
        size, correlation = _mean_square(change), -1.0
        if norm := np.linalg.norm(sums := _sums(change, count)):
            correlation = max(-1.0, math.sqrt(math.pi / 2 / count) * (float(signs @ sums / norm) - _SIGMAS))
        if sketch.error + size - 2 * correlation * math.sqrt(sketch.error * size) <= sketch.allowed:
            return (plain + change).astype(np.uint8)
    return plain


def _difference(first: Pixels, second: Pixels) -> NDArray[np.int16]:
    return np.subtract(first, second, dtype=np.int16)


def _mean_square(values: NDArray[np.int16]) -> int:
    """In `ERROR_UNIT`s, rounded up."""
    return -(-int(np.square(values, dtype=np.int32).sum(dtype=np.int64)) * ERROR_UNIT // values.size)


def _sums(values: NDArray[np.int16], count: int) -> NDArray[np.int64]:
    """Give each value a random sign, and add it to the sum whose number is its place modulo the count."""
    if not count:
        return np.zeros(0, np.int64)
    flips = np.unpackbits(np.frombuffer(hashlib.shake_128().digest(values.size // 8 + 1), np.uint8), count=values.size)
    signed = np.pad(values.ravel() * (1 - 2 * flips.view(np.int8)), (0, -values.size % count))
    return signed.reshape(-1, count).sum(0, np.int64)
