"""Decoding a whole clip in a block codec: from its records to its frames and its received stream."""

from collections.abc import Callable
from dataclasses import replace

from dmvc_torch.codecs.blocks.clips.decoder import ClipDecoder
from dmvc_torch.codecs.blocks.clips.model import ClipModel
from dmvc_torch.codecs.blocks.layout import Layout
from dmvc_torch.codecs.clip_outputs import ClipOutputs, FrameWriter
from dmvc_torch.codecs.clip_streams import ClipStreamInput, as_camera, open_cameras
from dmvc_torch.codecs.options import as_count
from dmvc_torch.codecs.results import ClipResult
from dmvc_torch.exchange.channel import method_for, short_crc_bits
from dmvc_torch.media.limits import MOST_GOP
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.stream import Receipt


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
    crc_bits = short_crc_bits(Layout.of(model.scheme, header.frame).word_count)
    method = method_for(reader.is_remote)
    receipt = header.receipt or Receipt(model.name, crc_bits, marks, model.settings, model.prior, method=method)
    decoder = ClipDecoder(header, model, receipt, cameras, len(inputs.references), inputs.device, bool(salvage))
    outputs = ClipOutputs(inputs, replace(header, receipt=receipt))
    writer = FrameWriter(outputs, inputs.on_frame)
    for gop in decoder.decode(reader.gops(), batch):
        for group in header.groups(gop.stored.length, gop.stored.last):
            writer.take_record(gop.received.get(group.frames))
        for number in range(gop.stored.length):
            writer.take_frame(gop.shown.get(number))
    return writer.result(decoder.requests)
