"""Decoding a whole clip in a block codec: from its records to its frames and its received stream."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmvc_torch.codecs.clip_inputs import ClipStreamInput, as_camera, open_cameras
from dmvc_torch.codecs.clip_outputs import ClipOutputs
from dmvc_torch.codecs.options import as_count
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.codecs.wynerziv.clips.decoder import ClipDecoder, Gop
from dmvc_torch.codecs.wynerziv.clips.model import ClipModel
from dmvc_torch.codecs.wynerziv.exchange import short_crc_bits
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.frames import with_channels
from dmvc_torch.media.limits import MOST_GOP
from dmvc_torch.streams.damage import require_intact, runs
from dmvc_torch.streams.stream import Receipt
from dmvc_torch.transform.colour import MID_GREY


def decode_groups(
    build_model: Callable[..., ClipModel],
    inputs: ClipStreamInput,
    batch: int | None = None,
    salvage: bool = False,
    **options: object,
) -> ClipResult:
    """Decode a clip GOP by GOP. With a model bound, this is a block codec's `decode_clip`."""
    stack, reader, header = inputs.stack, inputs.reader, inputs.reader.header
    batch, model = None if batch is None else as_count(batch, "the batch", MOST_GOP), build_model(inputs, **options)
    if not salvage:
        require_intact(reader, model.order)
    marks, cameras = open_cameras(stack, inputs.references, header)
    if model.oracle is not None:
        cameras.append(stack.enter_context(as_camera(model.oracle, "the oracle's original", header)))
    decoder = ClipDecoder(header, model, cameras, len(inputs.references), inputs.device, bool(salvage))
    crc_bits = short_crc_bits(Layout.of(model.scheme, header.frame).word_count)
    receipt = header.receipt or Receipt(model.name, crc_bits, marks, model.settings, model.prior)
    outputs = ClipOutputs(stack, replace(header, receipt=receipt), inputs.target, inputs.copy)
    writer = GopWriter(outputs, inputs.on_frame)
    for gop in decoder.decode(reader.gops(), batch):
        writer.take(gop)
    if len(writer.lost) == writer.frames:
        raise DmvcError("the stream is damaged: no frame of it decodes")
    return outputs.result(writer.frames, decoder.requests, tuple(runs(writer.lost, range(writer.frames, header.count))))


class GopWriter:
    """Passes a decoded GOP's frames and records to the outputs. A lost frame repeats the one before it."""

    def __init__(self, outputs: ClipOutputs, on_frame: Callable[[DecodedFrame], None] | None) -> None:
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
