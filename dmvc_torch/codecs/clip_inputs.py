"""A caller's clips, checked and opened."""

import io
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import torch

from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.inputs import Picture, as_list, as_picture
from dmvc_torch.codecs.references import fingerprint, received_order, reference_name, require_coded_size
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.clip import Clip, from_pictures
from dmvc_torch.media.demux import from_container, open_container
from dmvc_torch.media.files import is_device
from dmvc_torch.media.frames import Frame, with_channels
from dmvc_torch.media.names import InputName
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import is_raw, open_clip
from dmvc_torch.streams.clip_container import ClipHeader, ClipReader
from dmvc_torch.streams.declaration import StreamFormat


@dataclass(frozen=True)
class HeldClip:
    """Frames in memory, as they are stored."""

    name: str
    playback: Playback
    frames: list[Frame]


ClipSource = str | os.PathLike[str] | bytes | Iterable[Picture] | HeldClip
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
        with as_clip(self.source, name, self.size) as clip:
            clip = clip.in_grey() if self.gray else clip
            yield replace(clip, playback=clip.playback.at_rate(self.frame_rate))


@dataclass(frozen=True)
class ClipStreamInput:
    """A clip's stream to decode, and where the results go."""

    stack: ExitStack  # the output files appear when it closes
    reader: ClipReader
    references: list[object]  # as the caller gave them
    target: Path | None  # for the frames
    copy: Path | None  # for the received stream
    device: torch.device
    on_frame: Callable[[DecodedFrame], None] | None


@contextmanager
def as_clip(source: object, name: str, size: Size | None = None) -> Iterator[Clip]:
    """Open a file or its bytes, a folder, or anything that yields pictures, such as a tensor [T, C, H, W]."""
    if isinstance(source, str | os.PathLike):
        with open_clip(source, None if size is None else _as_size(size)) as clip:
            yield clip
        return
    if size is not None:
        raise DmvcError("a size is only for a raw video file")
    if isinstance(source, bytes):
        with open_container(io.BytesIO(source), name) as container:
            yield from_container(container, InputName(Path(name)))
        return
    if isinstance(source, HeldClip):
        yield Clip.of(source.name, source.playback, iter(source.frames))
        return
    if not isinstance(source, Iterable) or getattr(source, "ndim", 3) not in (3, 4):
        raise DmvcError(f"{name} is no clip; pass a path, a tensor [T, C, H, W] or a sequence of pictures")
    labelled = ((picture_name(each, f"frame {number} of {name}"), each) for number, each in enumerate(source))
    yield from_pictures(name, ((label, as_picture(each, label).cpu().numpy()) for label, each in labelled))


def as_clips(clips: object) -> list[object]:
    return as_list(clips, batch_dimensions=5)


@contextmanager
def as_camera(source: object, name: str, header: ClipHeader) -> Iterator[Iterator[Frame]]:
    """Open another camera's clip, checked against the coded one and converted to its channels."""
    is_path = isinstance(source, str | os.PathLike)
    size = raw_size(source, header.frame.shape)

    def frames(clip: Clip) -> Iterator[Frame]:
        require_coded_size(clip.shape, header.frame.shape, name)
        for number in range(header.count):
            if (frame := next(clip.frames, None)) is None:
                raise DmvcError(f"{name} is too short: it has {number} frame(s), and the stream has {header.count}")
            if header.frame.codec.transcodes and number == header.count - 1 and (more := sum(1 for _ in clip.frames)):
                raise DmvcError(
                    f"{name} is too long: it has {header.count + more} frames, and the stream has {header.count}"
                )
            yield with_channels(frame, header.frame.shape[0])

    if not isinstance(source, Iterator) and not (is_path and is_device(InputName.of(str(source)).path)):
        with as_clip(source, name, size) as clip:  # reading it once costs little beside a decode that fails late
            for _ in frames(clip):
                pass
    with as_clip(source, name, size) as clip:
        yield frames(clip)


def open_cameras(
    stack: ExitStack, given: list[object], header: ClipHeader
) -> tuple[tuple[int, ...], list[Iterator[Frame]]]:
    """Open the other cameras. Returns their fingerprints and frames, in the order of the stream's receipt."""
    names = [reference_name(source, number) for number, source in enumerate(given)]
    opened = [
        _with_first(stack.enter_context(as_camera(each, name, header))) for each, name in zip(given, names, strict=True)
    ]
    marks = [fingerprint(first) for first, _ in opened]
    order = range(len(given)) if header.receipt is None else received_order(marks, header.receipt.fingerprints, names)
    return tuple(marks[place] for place in order), [opened[place][1] for place in order]


def raw_size(source: object, shape: Sequence[int]) -> Size | None:
    """Return the size to read a raw reference with: that of the coded clip [..., H, W], or twice that for a half."""
    if not isinstance(source, str | os.PathLike) or not is_raw(name := InputName.of(source)):
        return None
    return shape[-1] * (1 + (name.side in ("left", "right"))), shape[-2] * (1 + (name.side in ("top", "bottom")))


def _with_first(frames: Iterator[Frame]) -> tuple[Frame, Iterator[Frame]]:
    first = next(frames)
    return first, itertools.chain([first], frames)


def as_frame_rate(rate: Fraction | float | str) -> Fraction:
    try:
        value = Fraction(rate).limit_denominator(2**16)
    except (ValueError, TypeError, ZeroDivisionError, OverflowError):
        value = Fraction(0)
    if not 0 < value <= 10_000:
        raise DmvcError(f"the frame rate must be above 0 and at most 10000, such as 15 or 30000/1001, not {rate!r}")
    return value


def _as_size(size: object) -> tuple[int, int]:
    text = "x".join(map(str, size)) if isinstance(size, Sequence) and not isinstance(size, str) else str(size)
    if (match := re.fullmatch(r"\s*([0-9]{1,9})\s*[xX]\s*([0-9]{1,9})\s*", text)) is None:
        raise DmvcError(f"a size is WxH, such as 176x144, not {size!r}")
    return int(match[1]), int(match[2])
