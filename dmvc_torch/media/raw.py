"""Raw video, whose file says nothing of its size or its pixel format."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.limits import require_size

_ROUGHER = 1.5  # in a picture, the next sample is nearer than the second or third; in interleaved ones it is not


def i420_frames(file: BinaryIO, path: Path, width: int, height: int, guessed: bool) -> Iterator[Frame]:
    """Read planar 4:2:0 of 8 bits. With `guessed`, nobody has said that it is, so the first frame is checked."""
    require_size(width, height, str(path))
    luma, half = width * height, (2, -(-height // 2), -(-width // 2))
    size = luma + int(np.prod(half))

    def misfit(length: int) -> DmvcError:
        return DmvcError(
            f"{path} has {length} bytes, which is no whole number of {width}x{height} I420 frames of {size}"
        )

    if path.is_file() and path.stat().st_size % size:
        raise misfit(path.stat().st_size)
    for number, data in enumerate(iter(lambda: file.read(size), b"")):
        if len(data) < size:
            raise misfit(number * size + len(data))
        samples = np.frombuffer(data, np.uint8)
        if guessed and not number:
            _require_i420(samples, luma, path)
        yield [samples[:luma].reshape(1, height, width), samples[luma:].reshape(half)]


def _require_i420(samples: NDArray[np.uint8], luma: int, path: Path) -> None:
    """Refuse samples of two bytes, of which some bits are never set. Interleaved samples are less sure: a note."""
    even, odd = samples[::2], samples[1::2]
    for low, high, order in ((even, odd, "le"), (odd, even, "be")) if len(samples) > 16 else ():
        if high.max() < 16 <= np.ptp(low) or (high.max() < 4 and np.ptp(high) and low.max() > 16):
            likely = f"yuv420p{10 if high.max() < 4 else 12}{order}"
        elif not (low & 63).any() and (high & 63).any() and order == "le":
            likely = "p010le"
        else:
            continue
        raise DmvcError(
            f"{path} has two bytes to a sample, so it is not I420; name its format: --pixel-format {likely}"
        )
    for plane in (each.astype(np.int16) for each in (samples[:luma], samples[luma:]) if len(each) > 16):
        near, *far = (np.abs(plane[step:] - plane[:-step]).mean() for step in (1, 2, 3))
        if near > _ROUGHER * min(far) + 2:
            notice(f"{path} was read as I420, but its samples look interleaved; --pixel-format names another format")
