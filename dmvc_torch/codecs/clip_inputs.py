"""A caller's clips, checked and opened. Torch and FFmpeg are imported only for an input that needs them."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from dmvc_torch.codecs.camera_inputs import as_raster, picture_name
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.clip import Clip, Reading, from_pictures
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.limits import MOST_FRAME_RATE
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pixels import Raster
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import open_clip
from dmvc_torch.streams.declaration import StreamFormat


@dataclass(frozen=True)
class HeldClip:
    """Frames in memory, as they are stored."""

    name: str
    playback: Playback
    frames: list[Frame]


ClipSource = str | os.PathLike[str] | bytes | Iterable[Any] | HeldClip
Size = str | tuple[int, int]


@dataclass(frozen=True)
class ClipInput:
    """A clip to encode, not yet opened. None leaves a setting to the codec or the clip."""

    source: object
    codec: StreamFormat
    quality: int | None
    gop: int | None
    gray: bool
    size: Size | None
    frame_rate: Fraction | None

    @contextmanager
    def open(self, name: str = "the clip") -> Iterator[Clip]:
        with as_clip(self.source, name, self.size, Reading(colour=not self.gray)) as clip:
            clip = clip.in_grey() if self.gray else clip
            yield replace(clip, playback=clip.playback.at_rate(self.frame_rate))


@contextmanager
def as_clip(source: object, name: str, size: Size | None = None, reading: Reading = Reading()) -> Iterator[Clip]:
    """Open a file or its bytes, a folder, or anything that yields pictures, such as a tensor [T, C, H, W]."""
    if isinstance(source, str | os.PathLike):
        with open_clip(source, None if size is None else _as_size(size), reading) as clip:
            yield clip
        return
    if size is not None:
        raise DmvcError("a size is only for a raw video file")
    if isinstance(source, bytes):
        from dmvc_torch.media.demux import open_video

        with open_video(io.BytesIO(source), InputName(Path(name)), reading) as clip:
            yield clip
        return
    if isinstance(source, HeldClip):
        yield Clip.of(source.name, source.playback, iter(source.frames))
        return
    if not isinstance(source, Iterable) or getattr(source, "ndim", 3) not in (3, 4):
        raise DmvcError(f"{name} is no clip; pass a path, a tensor [T, C, H, W] or a sequence of pictures")

    def rasters() -> Iterator[Raster]:
        for number, each in enumerate(source):
            yield as_raster(each, picture_name(each, f"frame {number} of {name}"), reading.short_form)

    can_repeat = isinstance(source, Sequence) or hasattr(source, "ndim")
    yield from_pictures(name, rasters(), reading, rasters if can_repeat else None)


def as_frame_rate(rate: Fraction | float | str) -> Fraction:
    try:
        value = Fraction(rate).limit_denominator(2**16)
    except (ValueError, TypeError, ZeroDivisionError, OverflowError):
        value = Fraction(0)
    if not 0 < value <= MOST_FRAME_RATE:
        raise DmvcError(
            f"the frame rate must be above 0 and at most {MOST_FRAME_RATE}, such as 30000/1001, not {rate!r}"
        )
    return value


def _as_size(size: object) -> tuple[int, int]:
    text = "x".join(map(str, size)) if isinstance(size, Sequence) and not isinstance(size, str) else str(size)
    if (match := re.fullmatch(r"\s*([0-9]{1,9})\s*[xX]\s*([0-9]{1,9})\s*", text)) is None:
        raise DmvcError(f"a size is WxH, such as 176x144, not {size!r}")
    return int(match[1]), int(match[2])
