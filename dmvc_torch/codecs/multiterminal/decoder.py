"""The decoder: frame by frame, it rebuilds the right camera's H.264, and improves on its pictures."""

import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.correspondence import RigSource
from dmvc_torch.codecs.inputs import fingerprint
from dmvc_torch.codecs.multiterminal.follower import Follower
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES, Layout
from dmvc_torch.codecs.multiterminal.priors import MODEL, shipped_priors
from dmvc_torch.codecs.multiterminal.requests import Adapters, Requests
from dmvc_torch.codecs.multiterminal.settings import as_settings, rig_for
from dmvc_torch.codecs.progressive.priors import prior_hash
from dmvc_torch.codecs.results import CameraBits, ClipResult, DecodedFrame
from dmvc_torch.codecs.video.inputs import open_cameras
from dmvc_torch.codecs.video.sink import Outputs
from dmvc_torch.codecs.wynerziv.exchange import exchange, require_words, short_crc_bits
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.avc import stream as avc
from dmvc_torch.formats.avc.cavlc import signed_length
from dmvc_torch.formats.avc.macroblocks import Withheld
from dmvc_torch.formats.avc.outline import Outlines
from dmvc_torch.formats.avc.syntax import SIDE, Geometry, MalformedError, Picture
from dmvc_torch.formats.clip_container import NOTHING, ClipHeader, ClipReader, StoredGop, pack_group, unpack_group
from dmvc_torch.formats.container import word_bits
from dmvc_torch.formats.damage import require_whole
from dmvc_torch.formats.frames import Frame, with_channels
from dmvc_torch.formats.h264 import Player
from dmvc_torch.formats.pictures import notice
from dmvc_torch.formats.schedule import KEY
from dmvc_torch.formats.stream import Receipt, Stream, damaged
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.mrf.rig import Rig

_WORDS = 8  # of a small frame


@dataclass(frozen=True)
class CameraJob:
    references: list[object]
    calibration: RigSource | None
    target: Path | None
    copy: Path | None  # for the received stream
    device: torch.device
    on_frame: Callable[[DecodedFrame], None] | None


@torch.inference_mode(False)  # the adapters take gradients
@torch.no_grad()
def decode_camera(stack: ExitStack, reader: ClipReader, job: CameraJob) -> ClipResult:
    """The outputs appear when the stack closes."""
    header = reader.header
    if len(job.references) > 1:
        raise DmvcError(f"the multiterminal codec takes one reference, the left camera, not {len(job.references)}")
    weights = prior_hash(shipped_priors(job.device))
    if header.receipt is not None and (header.receipt.model, header.receipt.prior) != (MODEL, weights):
        raise DmvcError(f"the stream was received with another decoder model than this {MODEL}")
    if job.calibration is not None and not job.references:
        raise DmvcError("a calibration needs the left camera as a reference")
    require_whole(reader)
    rig, (marks, cameras) = rig_for(header, job.calibration), open_cameras(stack, job.references, header)
    receipt = header.receipt or Receipt(MODEL, short_crc_bits(_WORDS), marks, as_settings(rig), weights)
    received = header if header.variant == NOTHING else replace(header, receipt=receipt)
    outputs = Outputs(stack, received, job.target, job.copy)
    if header.variant == NOTHING and outputs.show is None and cameras:
        notice("the stream was coded independently, so no reference was used")
    decoder = _Decoder(header, receipt, rig, job.device, enhance=outputs.show is not None)
    for number, gop in enumerate(reader.gops()):
        try:
            record, coded, frame, key = decoder.decode(gop, next(cameras[0]) if cameras else None)
        except DmvcError as error:
            raise DmvcError(f"frame {number}: {error}") from None
        outputs.add_record(number, record)
        outputs.add_h264(coded)
        if outputs.show is not None:
            outputs.show(frame)
        if job.on_frame is not None:
            job.on_frame(DecodedFrame(number, tuple(map(torch.tensor, frame)), key, len(record)))
    return replace(outputs.result(header.count, decoder.requests), bits=decoder.bits)


class _Decoder:
    def __init__(self, header: ClipHeader, receipt: Receipt, rig: Rig, device: torch.device, enhance: bool) -> None:
        self._header, self._receipt, self._device, self._enhance = header, receipt, device, enhance
        self._outlines, self._player, self._follower = Outlines(), Player(), Follower(rig, device)
        self._priors, self._adapters = shipped_priors(device), Adapters()
        self._follows = enhance or header.variant != NOTHING
        self.requests, self.bits = 0, CameraBits()

    def decode(self, stored: StoredGop, left: Frame | None) -> tuple[bytes, bytes, Frame, bool]:
        """The next picture's received record, its H.264, its frame, and whether it is an IDR picture."""
        record = stored.records[KEY.frames]
        stream, expected = unpack_group(record, self._header, stored.remotes.get(KEY.frames))
        mark = None if left is None else fingerprint(left[:1])
        if expected is not None and expected != mark:
            raise DmvcError("the left camera's frame is not the one that the stream was received with")
        channels, height, width = self._header.frame.shape
        picture, withheld = self._outlines.read(stream.outline, (width, height))
        if self._header.variant == NOTHING and withheld != Withheld():
            raise damaged("it is independent, and yet withholds something")
        coded, received = self._rebuild(
            stream, picture, withheld, None if left is None else self._padded(left, picture.geometry)
        )
        if (frame := self._player.decode(coded)) is None or frame[0].shape[1:] != _coded_size(picture.geometry):
            raise damaged("its H.264 does not decode")
        if self._follows:
            context = self._follower.finish(picture, torch.from_numpy(frame[0][0]).to(self._device))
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

        def attempt(source: ParitySource, careful: bool) -> bytes | None:
            requests = Requests(stream, source, self._priors, self._adapters, careful)
            if self._follows:
                self._follower.complete(picture, layout, withheld, left, requests)
            try:
                coded = avc.write(picture)
            except MalformedError:
                return None
            if zlib.crc32(coded) != stream.header.index_check:
                return None
            self._adapters = requests.adapters
            return coded

        done = exchange([stream], lambda bits: replace(self._receipt, crc_bits=bits), attempt, self._receipt.crc_bits)
        (received,) = done.received
        sizes = [word_bits(word, received.crc_bits) for word in received.words]
        differences = (value for each in picture.macroblocks for pair in each.differences for value in pair)
        own = (
            sum(map(signed_length, differences)) * withheld.vectors,
            sum(sizes[: len(vectors)]),
            sum(sizes[len(vectors) :]),
        )
        self.bits = CameraBits(*map(sum, zip(astuple(self.bits), (8 * len(done.decoded), *own), strict=True)))
        self.requests += done.requests
        return done.decoded, received

    def _padded(self, left: Frame, geometry: Geometry) -> Tensor:
        """Its luma on whole macroblocks, as an encoder fills them."""
        (x, _, y, _), (height, width) = geometry.crop, _coded_size(geometry)
        luma = np.pad(left[0], ((0, 0), (y, height - y - left[0].shape[1]), (x, width - x - left[0].shape[2])), "edge")
        return torch.from_numpy(luma)[None].to(self._device, torch.float64)


def _coded_size(geometry: Geometry) -> tuple[int, int]:
    return SIDE * geometry.rows, SIDE * geometry.columns
