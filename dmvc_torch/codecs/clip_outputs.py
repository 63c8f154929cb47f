"""Where a decoded clip goes: its frames, its received stream, and any rebuilt H.264."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch

from dmvc_torch.codecs.clip_streams import ClipStreamInput
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.display import to_picture
from dmvc_torch.media.files import explained
from dmvc_torch.media.frames import Frame, with_channels
from dmvc_torch.media.video_output import is_h264_output, writing
from dmvc_torch.streams.clip_container import ClipHeader, pack_header, pack_record
from dmvc_torch.streams.damage import runs
from dmvc_torch.transform.colour import MID_GREY


class ClipOutputs:
    """Writes the frames to the target and the received stream to the copy; without a target, to memory.

    header: of the received stream. shown: of the frames, if that differs.
    live: whether a new target grows in place from the first frame on, so that a player can follow it.
    standalone: the header of the camera's own file, if the decoder can write that.
    """

    def __init__(
        self,
        inputs: ClipStreamInput,
        header: ClipHeader,
        shown: ClipHeader | None = None,
        live: bool = False,
        standalone: ClipHeader | None = None,
    ) -> None:
        stack, target, copy = inputs.stack, inputs.target, inputs.copy
        if live and target is not None and target.is_file() and target.stat().st_size:
            notice(f"{target} exists, so it is replaced only at the end; to watch it grow, remove it first")
            live = False
        self.header, self._target, self._copy, self._size = header, target, copy, 0
        self.shown = shown = shown or header
        staged = {
            path: inputs.staging.add(path) for path in (None if live else target, copy, inputs.standalone) if path
        }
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
            frames = writing(target, staged.get(target, target), shown.playback, (shown.count, *shown.frame.shape))
            opened = cache(lambda: stack.enter_context(frames))
            self.show = (lambda frame: opened()(frame)) if live else opened()
        with explained("write", copy or "memory"):
            self._received = stack.enter_context(staged[copy].open("x+b") if copy else io.BytesIO())
        self._write(pack_header(header))
        self.standalone: io.BufferedIOBase | None = None
        if standalone is not None and (inputs.standalone or not target):
            with explained("write", own := inputs.standalone or "memory"):
                self.standalone = stack.enter_context(
                    staged[own].open("x+b") if isinstance(own, Path) else io.BytesIO()
                )
            self.standalone.write(pack_header(standalone))

    def add_record(self, number: int, content: bytes, standalone: bytes | None = None) -> None:
        self._write(pack_record(number, content))
        if self.standalone is not None and standalone is not None:
            self.standalone.write(pack_record(number, standalone))

    def add_h264(self, coded: bytes) -> None:
        if self._h264 is not None:
            self._h264.write(coded)

    def result(self, frames: int, requests: int, lost: tuple[range, ...] = ()) -> ClipResult:
        self._received.seek(0)
        pictures = None if self._target else torch.from_numpy(np.stack(self._pictures))
        received, shape = None if self._target else self._received.read(), (frames, *self.shown.frame.shape)
        h264 = (self._h264.getvalue() or None) if isinstance(self._h264, io.BytesIO) else None
        rate, tags = self.header.playback.frame_rate, self.header.playback.picture_tags
        result = ClipResult(pictures, received, shape, rate, self._size, requests, lost, h264, tags=tags)
        if self.standalone is None or self._target:
            return result
        self.standalone.seek(0)
        return replace(result, standalone=self.standalone.read())

    def _write(self, data: bytes) -> None:
        self._size += len(data)
        if self._copy or not self._target:
            self._received.write(data)


class FrameWriter:
    """Passes a clip's records and frames to the outputs, each in its order. A lost frame repeats the one before it."""

    def __init__(self, outputs: ClipOutputs, on_frame: Callable[[DecodedFrame], None] | None) -> None:
        self._outputs, self._on_frame = outputs, on_frame
        channels, height, width = outputs.shown.frame.shape
        self._last = with_channels([np.full((1, height, width), MID_GREY, np.uint8)], channels)
        self._frames = self._records = self._decoded = 0
        self._lost: list[int] = []

    @property
    def keeps_standalone(self) -> bool:
        return self._outputs.standalone is not None

    def take_record(self, content: bytes | None, standalone: bytes | None = None) -> None:
        if content is not None:
            self._outputs.add_record(self._records, content, standalone)
        self._records += 1

    def take_frame(self, frame: DecodedFrame | None, verified: bool = True) -> None:
        """A frame that is a guess in part is shown, and counts as lost."""
        assert self._outputs.show is not None
        if frame is None or not verified:
            self._lost.append(self._frames)
        if frame is not None:
            self._last, self._decoded = [plane.numpy() for plane in frame.planes], self._decoded + 1
        self._outputs.show(self._last)
        self._frames += 1
        if frame is not None and self._on_frame is not None:
            self._on_frame(frame)

    def result(self, requests: int) -> ClipResult:
        if not self._decoded:
            raise DmvcError("the stream is damaged: no frame of it decodes")
        lost = runs(self._lost, range(self._frames, self._outputs.header.count))
        return self._outputs.result(self._frames, requests, tuple(lost))
