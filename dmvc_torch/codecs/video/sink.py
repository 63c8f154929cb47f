"""Where decoded GOPs go: to the frames' output, and to the received stream."""

import io
from collections.abc import Callable

import numpy as np

from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.codecs.video.decoder import Gop
from dmvc_torch.formats.clip_container import ClipHeader, pack_header, pack_record
from dmvc_torch.formats.frames import Frame, with_channels
from dmvc_torch.transform.colour import MID_GREY


class Sink:
    """Hands on a decoded GOP's frames and records. A lost frame repeats the one before it."""

    def __init__(
        self,
        header: ClipHeader,
        show: Callable[[Frame], None],
        received: io.BufferedIOBase | None,
        on_frame: Callable[[DecodedFrame], None] | None,
    ) -> None:
        self._header, self._show, self._received, self._on_frame = header, show, received, on_frame
        channels, height, width = header.frame.shape
        self._last = with_channels([np.full((1, height, width), MID_GREY, np.uint8)], channels)
        self.size = self.frames = self._records = 0
        self.lost: list[int] = []
        self._write(pack_header(header))

    def take(self, gop: Gop) -> None:
        for group in self._header.groups(gop.stored.length, gop.stored.last):
            if group.frames in gop.received:
                self._write(pack_record(self._records, gop.received[group.frames]))
            self._records += 1
        for frame in map(gop.shown.get, range(gop.stored.length)):
            if frame is None:
                self.lost.append(self.frames)
            else:
                self._last = [plane.numpy() for plane in frame.planes]
            self._show(self._last)
            self.frames += 1
            if frame is not None and self._on_frame is not None:
                self._on_frame(frame)

    def _write(self, data: bytes) -> None:
        self.size += len(data)
        if self._received is not None:
            self._received.write(data)
