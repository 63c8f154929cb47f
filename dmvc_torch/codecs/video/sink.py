"""Where a decoded clip goes: to the frames' output, and to the received stream."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.codecs.video.decoder import Gop
from dmvc_torch.formats.clip_container import ClipHeader, pack_header, pack_record
from dmvc_torch.formats.display import to_picture
from dmvc_torch.formats.files import explained, staging
from dmvc_torch.formats.frames import Frame, with_channels
from dmvc_torch.formats.stream import MULTITERMINAL
from dmvc_torch.formats.video_output import is_h264_output, writing
from dmvc_torch.transform.colour import MID_GREY


class Outputs:
    """The files `target` and `copy`, which appear when the stack closes, or with no target, memory.

    header: that of the received stream.
    """

    def __init__(self, stack: ExitStack, header: ClipHeader, target: Path | None, copy: Path | None) -> None:
        self.header, self._target, self._copy, self._size = header, target, copy, 0
        paths = [path for path in (target, copy) if path]
        staged = dict(zip(paths, stack.enter_context(staging(*paths)), strict=True))
        self._pictures: list[np.ndarray] = []
        self.show: Callable[[Frame], None] | None = None  # None if the target takes no pictures
        self._h264: io.BufferedIOBase | None = None
        if target is None:
            self.show, self._h264 = (
                lambda frame: self._pictures.append(to_picture(frame, header.playback)),
                io.BytesIO(),
            )
        elif header.frame.codec == MULTITERMINAL and is_h264_output(target):
            stack.enter_context(explained("write", target))
            self._h264 = stack.enter_context(staged[target].open("xb"))
        else:
            self.show = stack.enter_context(writing(target, staged[target], header))
        with explained("write", copy or "memory"):
            self._received = stack.enter_context(staged[copy].open("x+b") if copy else io.BytesIO())
        self._write(pack_header(header))

    def add_record(self, number: int, content: bytes) -> None:
        self._write(pack_record(number, content))

    def add_h264(self, coded: bytes) -> None:
        if self._h264 is not None:
            self._h264.write(coded)

    def result(self, frames: int, requests: int, lost: tuple[range, ...] = ()) -> ClipResult:
        self._received.seek(0)
        return ClipResult(
            None if self._target else torch.from_numpy(np.stack(self._pictures)),
            None if self._target else self._received.read(),
            (frames, *self.header.frame.shape),
            self.header.playback.frame_rate,
            self._size,
            requests,
            lost,
            (self._h264.getvalue() or None) if isinstance(self._h264, io.BytesIO) else None,
        )

    def _write(self, data: bytes) -> None:
        self._size += len(data)
        if self._copy or not self._target:
            self._received.write(data)


class Sink:
    """Hands on a decoded GOP's frames and records. A lost frame repeats the one before it."""

    def __init__(self, outputs: Outputs, on_frame: Callable[[DecodedFrame], None] | None) -> None:
        self._outputs, self._on_frame = outputs, on_frame
        channels, height, width = outputs.header.frame.shape
        self._last = with_channels([np.full((1, height, width), MID_GREY, np.uint8)], channels)
        self.frames = self._records = 0
        self.lost: list[int] = []

    def take(self, gop: Gop) -> None:
        assert self._outputs.show is not None
        for group in self._outputs.header.groups(gop.stored.length, gop.stored.last):
            if group.frames in gop.received:
                self._outputs.add_record(self._records, gop.received[group.frames])
            self._records += 1
        for frame in map(gop.shown.get, range(gop.stored.length)):
            if frame is None:
                self.lost.append(self.frames)
            else:
                self._last = [plane.numpy() for plane in frame.planes]
            self._outputs.show(self._last)
            self.frames += 1
            if frame is not None and self._on_frame is not None:
                self._on_frame(frame)
