"""The decoder: frame by frame, it rebuilds the right camera's H.264, and improves on its pictures."""

import itertools
import zlib
from dataclasses import astuple, replace

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.clip_outputs import ClipOutputs
from dmvc_torch.codecs.clip_streams import ClipStreamInput
from dmvc_torch.codecs.multiterminal import NOTHING, SyntaxSection
from dmvc_torch.codecs.multiterminal.display import Display
from dmvc_torch.codecs.multiterminal.h264 import stream as avc
from dmvc_torch.codecs.multiterminal.h264.cavlc import signed_length
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.outline import SyntaxCoder
from dmvc_torch.codecs.multiterminal.h264.player import Player
from dmvc_torch.codecs.multiterminal.h264.syntax import SIDE, Geometry, MalformedError, Picture
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES, Layout
from dmvc_torch.codecs.multiterminal.left_camera import open_left
from dmvc_torch.codecs.multiterminal.priors import HASH, MODEL, SHORT_FORM_HASH, shipped_priors
from dmvc_torch.codecs.multiterminal.settings import as_settings, rig_for
from dmvc_torch.codecs.multiterminal.side_information import SideInformationBuilder
from dmvc_torch.codecs.multiterminal.syndromes import Adapters, SyndromeDecoder
from dmvc_torch.codecs.references import fingerprint
from dmvc_torch.codecs.results import CameraBits, ClipResult, DecodedFrame
from dmvc_torch.errors import DmvcError, damaged, notice
from dmvc_torch.exchange.channel import exchange, method_for, require_words, short_crc_bits
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.media.calibration.rectification import RigSource
from dmvc_torch.media.frames import Frame, with_channels
from dmvc_torch.mrf.rig import Rig
from dmvc_torch.streams.clip_container import ClipHeader, StoredGop, pack_group, unpack_group
from dmvc_torch.streams.container import word_bits
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.schedule import KEY
from dmvc_torch.streams.stream import Receipt, Stream, is_short_form

_WORDS = 8  # of a small frame


@torch.inference_mode(False)  # the adapters take gradients
@torch.no_grad()
def decode_clip(inputs: ClipStreamInput, calibration: RigSource | None = None) -> ClipResult:
    stack, reader, header = inputs.stack, inputs.reader, inputs.reader.header
    if len(inputs.references) > 1:
        raise DmvcError(f"the multiterminal codec takes one reference, the left camera, not {len(inputs.references)}")
    weights = SHORT_FORM_HASH if is_short_form(header.receipt) else HASH
    if header.receipt is not None and (header.receipt.model, header.receipt.prior) != (MODEL, weights):
        raise DmvcError(f"the stream was received with another decoder model than this {MODEL}")
    if calibration is not None and not inputs.references:
        raise DmvcError("a calibration needs the left camera as a reference")
    require_intact(reader)
    display, rig = Display.of(header), rig_for(header, calibration)
    marks, left = open_left(stack, inputs.references, header, display)
    method = method_for(reader.is_remote)
    receipt = header.receipt or Receipt(MODEL, short_crc_bits(_WORDS), marks, as_settings(rig), weights, method=method)
    received = header if header.variant == NOTHING else replace(header, receipt=receipt)
    outputs = ClipOutputs(inputs, received, display.shown(header))
    if header.variant == NOTHING and outputs.show is None and marks:
        notice("the stream was coded independently, so no reference was used")
    decoder = _Decoder(header, receipt, rig, inputs.device, enhance=outputs.show is not None)
    numbers = itertools.count()  # of the frames that are shown
    for number, gop in enumerate(reader.gops()):
        try:
            record, coded, frame, key = decoder.decode(gop, next(left))
        except DmvcError as error:
            raise DmvcError(f"frame {number}: {error}") from None
        outputs.add_record(number, record)
        outputs.add_h264(coded)
        if display.hides(number):
            continue
        frame = display.turn.upright(frame)
        if outputs.show is not None:
            outputs.show(frame)
        if inputs.on_frame is not None:
            inputs.on_frame(DecodedFrame(next(numbers), tuple(map(torch.tensor, frame)), key, len(record)))
    return replace(outputs.result(display.shown(header).count, decoder.requests), bits=decoder.bits)


class _Decoder:
    def __init__(self, header: ClipHeader, receipt: Receipt, rig: Rig, device: torch.device, enhance: bool) -> None:
        self._header, self._receipt, self._device, self._enhance = header, receipt, device, enhance
        self._syntax, self._player, self._builder = SyntaxCoder(), Player(), SideInformationBuilder(rig, device)
        self._priors, self._adapters = shipped_priors(device), Adapters()
        self._needs_side_information = enhance or header.variant != NOTHING
        self.requests, self.bits = 0, CameraBits()

    def decode(self, stored: StoredGop, left: Frame | None) -> tuple[bytes, bytes, Frame, bool]:
        """The next picture's received record, its H.264, its frame, and whether it is an IDR picture."""
        record = stored.records[KEY.frames]
        stream, expected = unpack_group(record, self._header, stored.remotes.get(KEY.frames))
        mark = fingerprint(left[:1] if left else []) if self._receipt.fingerprints else None
        if expected is not None and expected != mark:
            raise DmvcError("the left camera's frame is not the one that the stream was received with")
        channels, height, width = self._header.frame.shape
        assert isinstance(stream.section, SyntaxSection)
        picture, withheld = self._syntax.read(stream.section.coded, (width, height))
        if self._header.variant == NOTHING and withheld != Withheld():
            raise damaged("it is independent, and yet withholds something")
        coded, received = self._rebuild(
            stream, picture, withheld, None if left is None else self._padded(left, picture.geometry)
        )
        if (frame := self._player.decode(coded)) is None or frame[0].shape[1:] != _coded_size(picture.geometry):
            raise damaged("its H.264 does not decode")
        if self._needs_side_information:
            context = self._builder.finish(picture, torch.from_numpy(frame[0][0]).to(self._device))
            if self._enhance:
                frame[0] = self._priors.restorer(context()).round().clamp(0, 255).byte().cpu().numpy()
        x, _, y, _ = picture.geometry.crop
        shown = [each[:, y >> n :, x >> n :][:, : -(-height >> n), : -(-width >> n)] for n, each in enumerate(frame)]
        if self._header.variant != NOTHING:
            record = pack_group(received, mark)
        return record, coded, with_channels(shown, channels), picture.slices[0].is_idr

    def _rebuild(
        self, stream: Stream, picture: Picture, withheld: Withheld, left: Tensor | None
    ) -> tuple[bytes, Stream]:
        layout = Layout.of(picture)
        vectors = [2 * len(each) for stage in layout.vector_words() for each in stage] * withheld.vectors
        indices = [
            (bands.stop - bands.start) * len(each) for bands in RESIDUAL_STAGES for each in layout.residual_words()
        ]
        require_words(stream, vectors + indices * withheld.residual)

        def attempt(source: ParitySource) -> bytes | None:
            requests = SyndromeDecoder(stream, source, self._priors, self._adapters)
            if self._needs_side_information:
                self._builder.complete(picture, layout, withheld, left, requests)
            try:
                coded = avc.write(picture)
            except MalformedError:
                return None
            if zlib.crc32(coded) != stream.header.index_check:
                return None
            self._adapters = requests.adapters
            return coded

        done = exchange([stream], self._receipt, attempt)
        (received,) = done.received
        sizes = [word_bits(word, received.crc_bits) for word in received.words]
        differences = (value for each in picture.macroblocks for pair in each.differences for value in pair)
        replaced = sum(map(signed_length, differences)) * withheld.vectors
        own = replaced, sum(sizes[: len(vectors)]), sum(sizes[len(vectors) :])
        self.bits = CameraBits(*map(sum, zip(astuple(self.bits), (8 * len(done.decoded), *own), strict=True)))
        self.requests += done.requests
        return done.decoded, received

    def _padded(self, left: Frame, geometry: Geometry) -> Tensor:
        """Pad the left frame's luma to whole macroblocks, as an encoder does."""
        (x, _, y, _), (height, width) = geometry.crop, _coded_size(geometry)
        luma = np.pad(left[0], ((0, 0), (y, height - y - left[0].shape[1]), (x, width - x - left[0].shape[2])), "edge")
        return torch.from_numpy(luma)[None].to(self._device, torch.float64)


def _coded_size(geometry: Geometry) -> tuple[int, int]:
    return SIDE * geometry.rows, SIDE * geometry.columns
