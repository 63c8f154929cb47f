"""A clip's stream to decode, and the other cameras' clips beside it."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

from dmvc_torch.codecs.clip_inputs import Size, as_clip
from dmvc_torch.codecs.inputs import as_list
from dmvc_torch.codecs.references import fingerprint, received_order, reference_name, require_coded_size
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.clip import Clip, Reading
from dmvc_torch.media.files import is_device
from dmvc_torch.media.frames import Frame, with_channels
from dmvc_torch.media.names import InputName
from dmvc_torch.media.staging import Staging
from dmvc_torch.media.video import is_raw
from dmvc_torch.streams.clip_container import ClipHeader, ClipReader
from dmvc_torch.streams.stream import is_short_form


@dataclass(frozen=True)
class ClipStreamInput:
    """A clip's stream to decode, and where the results go."""

    stack: ExitStack  # the output files are closed with it
    staging: Staging  # which then puts them in place
    reader: ClipReader
    references: list[object]  # as the caller gave them
    target: Path | None  # for the frames
    copy: Path | None  # for the received stream
    standalone: Path | None  # for the camera's own file
    device: torch.device
    on_frame: Callable[[DecodedFrame], None] | None


def as_clips(clips: object) -> list[object]:
    return as_list(clips, batch_dimensions=5)


@contextmanager
def as_camera(source: object, name: str, header: ClipHeader) -> Iterator[Iterator[Frame]]:
    """Open another camera's clip, checked against the coded one and converted to its channels."""
    is_path = isinstance(source, str | os.PathLike)
    size, reading = raw_size(source, header.frame.shape), Reading(header.frame.colour, is_short_form(header.receipt))

    def frames(clip: Clip) -> Iterator[Frame]:
        require_coded_size(clip.shape, header.frame.shape, name)
        for number in range(header.count):
            if (frame := next(clip.frames, None)) is None:
                counts = f"it has {number} frame(s), and the stream has {header.count}"
                raise DmvcError(f"{name} is too short: {counts}; it may be cut short")
            if header.frame.codec.transcodes and number == header.count - 1 and (more := sum(1 for _ in clip.frames)):
                raise DmvcError(
                    f"{name} is too long: it has {header.count + more} frames, and the stream has {header.count}"
                )
            yield with_channels(frame, header.frame.shape[0])

    if not isinstance(source, Iterator) and not (is_path and is_device(InputName.of(str(source)).path)):
        with as_clip(
            source, name, size, reading
        ) as clip:  # reading it once costs little beside a decode that fails late
            for _ in frames(clip):
                pass
    with as_clip(source, name, size, reading) as clip:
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
