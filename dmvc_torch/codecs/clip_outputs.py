"""Where a decoded clip goes: its frames, its received stream, and any rebuilt H.264."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from dmvc_torch.codecs.results import ClipResult
from dmvc_torch.media.display import to_picture
from dmvc_torch.media.files import explained, staging
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.video_output import is_h264_output, writing
from dmvc_torch.streams.clip_container import ClipHeader, pack_header, pack_record


class ClipOutputs:
    """Writes the frames to `target` and the received stream to `copy`; without a target, to memory.

    The files appear when the stack closes. header: of the received stream. shown: of the frames, if that differs.
    """

    def __init__(
        self,
        stack: ExitStack,
        header: ClipHeader,
        target: Path | None,
        copy: Path | None,
        shown: ClipHeader | None = None,
    ) -> None:
        self.header, self._target, self._copy, self._size = header, target, copy, 0
        self._shown = shown = shown or header
        paths = [path for path in (target, copy) if path]
        staged = dict(zip(paths, stack.enter_context(staging(*paths)), strict=True))
        self._pictures: list[np.ndarray] = []
        self.show: Callable[[Frame], None] | None = None  # None if the target takes no pictures
        self._h264: io.BufferedIOBase | None = None
        if target is None:
            self.show = lambda frame: self._pictures.append(to_picture(frame, header.playback))
            self._h264 = io.BytesIO()
        elif header.frame.codec.transcodes and is_h264_output(target):
            stack.enter_context(explained("write", target))
            self._h264 = stack.enter_context(staged[target].open("xb"))
        else:
            self.show = stack.enter_context(
                writing(target, staged[target], shown.playback, (shown.count, *shown.frame.shape))
            )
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
        pictures = None if self._target else torch.from_numpy(np.stack(self._pictures))
        received, shape = None if self._target else self._received.read(), (frames, *self._shown.frame.shape)
        h264 = (self._h264.getvalue() or None) if isinstance(self._h264, io.BytesIO) else None
        return ClipResult(pictures, received, shape, self.header.playback.frame_rate, self._size, requests, lost, h264)

    def _write(self, data: bytes) -> None:
        self._size += len(data)
        if self._copy or not self._target:
            self._received.write(data)
