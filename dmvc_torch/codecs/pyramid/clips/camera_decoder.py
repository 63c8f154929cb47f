"""One camera's clip while it is decoded: its records, the frames that are still references, and its outputs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.clip_outputs import ClipOutputs, FrameWriter
from dmvc_torch.codecs.clip_streams import ClipStreamInput, open_cameras
from dmvc_torch.codecs.pyramid import MODEL, RIG_MODEL, VARIANT
from dmvc_torch.codecs.pyramid.checkpoints import generation_for, resolve_prior
from dmvc_torch.codecs.pyramid.clips.references import Reference, views_of
from dmvc_torch.codecs.pyramid.clips.schedule import order_of, position_of
from dmvc_torch.codecs.pyramid.fidelity import within
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.codecs.pyramid.plain import plain_frame
from dmvc_torch.codecs.pyramid.reception import Extent, camera_file, gap_of, opened, receive, received_stream, shortfall
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.codecs.pyramid.words import StreamBatch
from dmvc_torch.codecs.references import fingerprint
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.errors import DmvcError, ShortfallError
from dmvc_torch.media.frames import Frame
from dmvc_torch.streams.clip_container import pack_group, unpack_group
from dmvc_torch.streams.remote import RemoteRecord
from dmvc_torch.streams.replies import Gap, gap_in
from dmvc_torch.streams.stream import FULL_CRC_BITS, Membership, Stream

_CRC_BITS = 8  # of each paired word. A wrong one passes in about one frame of a hundred, which is then decoded again
_FEW_FRAMES = 128  # each doubling beyond these takes a bit more, so that a wrong result is no likelier in a long clip


@dataclass(frozen=True)
class _Stored:
    """What there is of a frame before it is decoded."""

    content: bytes
    remote: RemoteRecord | None
    given: list[Frame]  # the caller's references at that moment


@dataclass(frozen=True)
class _Received:
    """A frame whose indices are known."""

    decoding: Decoding
    layout: Layout
    stream: Stream  # as it was received
    record: bytes
    given: list[Frame]


class CameraDecoder:
    """Decodes one clip's frames in the order that it is told. Their numbers count from the clip's start."""

    def __init__(
        self,
        inputs: ClipStreamInput,
        prior: object,
        low_delay: bool,
        extent: Extent,
        salvage: bool = False,
        rig: Membership | None = None,
    ) -> None:
        self.header = header = inputs.reader.header
        self._device, self._salvage, self._gops = inputs.device, salvage, inputs.reader.gops()
        self._parts, value = resolve_prior(
            prior, header.receipt, inputs.device, generation_for(header.form, header.frame)
        )
        marks, self._others = open_cameras(inputs.stack, inputs.references, header)
        self._model, link = RIG_MODEL if rig else MODEL, inputs.reader.is_remote
        frame = replace(header.frame, rateless=header.frame.rateless or (header.form == "buffer" and not link))
        way = extent.receipt(self._model, frame.rateless, link, _CRC_BITS)
        crc_bits = min(way.crc_bits + frame.rateless * ((header.count - 1) // _FEW_FRAMES).bit_length(), FULL_CRC_BITS)
        self._receipt = header.receipt or replace(
            way, crc_bits=crc_bits, fingerprints=marks, settings=(1,) * low_delay, prior=value, rig=rig
        )
        own = replace(header, frame=replace(frame, rateless=True), variant=VARIANT, receipt=None)
        self._extent, self._reads = extent, header.form == "buffer" and not (extent.rate or link)
        received = header if header.form == "budgeted" else replace(header, frame=frame, receipt=self._receipt)
        self._order = order_of(header, low_delay)
        shown = replace(header, frame=header.frame.scaled(extent.scale))
        outputs = ClipOutputs(
            inputs, own if self._reads else received, shown, low_delay, own if extent.finest == 1 else None
        )
        self._writer = FrameWriter(outputs, inputs.on_frame)
        self._gaps: list[Gap] = []
        self._cause = ""  # of the first
        self.doubtful: set[int] = set()  # frames that fell short, or that are predicted from such frames
        self._stored: dict[int, _Stored] = {}
        self._open: dict[int, _Received] = {}
        self._waiting: dict[
            int, tuple[DecodedFrame, bytes, bytes | None, bool] | None
        ] = {}  # for earlier frames to be written
        self._read = self._written = self._requests = 0
        self.held: dict[int, Reference] = {}

    def plan(self, first: int) -> dict[int, tuple[int, ...]]:
        """List with their reference frames the frames after a key frame, and any next key frame, in their order."""
        if first < 0:
            return {0: ()}
        length = min(self.header.gop, self.header.count - first)
        last = first + length >= self.header.count
        groups = self._order(length, last) if length > 0 else []
        frames = {first + each.frames[0]: tuple(first + side for side in each.sides[0]) for each in groups}
        key: dict[int, tuple[int, ...]] = {} if last else {first + length: ()}
        return key | frames if any(first + length in sides for sides in frames.values()) else frames | key

    def reaches(self, number: int) -> bool:
        """Read the stream up to a frame's GOP, and tell whether it goes so far."""
        while self._read <= number and (gop := next(self._gops, None)) is not None:
            for frame in range(gop.length):
                given = [next(each) for each in self._others]
                if (content := gop.records.get((frame,))) is not None:
                    self._stored[gop.first + frame] = _Stored(content, gop.remotes.get((frame,)), given)
            self._read = gop.first + gop.length
        return number < self._read

    def receive(self, number: int, sides: Sequence[int], others: Sequence[Reference] | None) -> None:
        """Decode a frame, if its record and its reference frames are there.

        others: cameras at the same moment; None if one of them is doubtful.
        """
        if not self.reaches(number) or (stored := self._stored.pop(number, None)) is None:
            return
        try:
            stream, expected = unpack_group(stored.content, self.header, stored.remote)
            if others is None or self.doubtful & set(sides):
                self._doubt(number, gap_in(stream, 0, number), "it is predicted from a camera that fell short")
            if self.held.keys() >= set(sides) and (self._salvage or number not in self.doubtful):
                self._receive(number, stream, expected, stored.given, sides, others or ())
            elif self._reads and self._salvage:  # a camera's file needs no reference
                self._receive(number, stream, expected, stored.given, (), ())
        except DmvcError as error:
            if not self._salvage:
                raise DmvcError(f"frame {number}: {error}") from None

    def restore(self, number: int, sides: Sequence[int], others: Sequence[Reference] | None) -> None:
        """Restore a frame again, with cameras that were decoded after it. Later frames are predicted from that."""
        if others is None or number in self.doubtful:
            self.doubtful.add(number)
            return
        frame = self._open[number]
        frame.decoding.begin(self._views(number, sides, frame.given, others, frame.layout))
        frame.decoding.advance(1, restore=True)
        self._hold(number)

    def finish(self, number: int, sides: Sequence[int], needed: set[int]) -> None:
        """Write all frames that are due, and keep only the needed ones."""
        self._waiting[number] = None
        if (frame := self._open.pop(number, None)) is not None:
            found, own = frame.decoding, None
            shown = DecodedFrame(number, self._planes(number, frame), not sides, len(frame.record))
            if sides and (count := found.outputs.references):
                shifts, shares = found.outputs.shifts(0, range(count), count)
                shown = replace(shown, motion=shifts[0], confidence=shares[0])
            if self._writer.keeps_standalone and found.is_whole():
                own = (
                    frame.record
                    if self._reads
                    else pack_group(camera_file(frame.stream.header, not sides, found.indices[0]))
                )
            self._waiting[number] = shown, frame.record, own, found.is_verified()
        while self._written in self._waiting and self._written < self._read:
            decoded, record, own, verified = self._waiting.pop(self._written) or (None, None, None, False)
            if self._salvage or not self.doubtful:
                self._writer.take_record(record, own)
                self._writer.take_frame(decoded, verified)
            self._written += 1
        self.held = {each: self.held[each] for each in needed & self.held.keys()}

    def shortfall(self) -> ShortfallError | None:
        return shortfall(self._cause, self._gaps) if self._gaps else None

    def result(self) -> ClipResult:
        if (error := self.shortfall()) is not None and not self._salvage:
            raise error
        return replace(self._writer.result(self._requests), request=error.request if error else None)

    def _receive(
        self,
        number: int,
        stream: Stream,
        expected: int | None,
        given: list[Frame],
        sides: Sequence[int],
        others: Sequence[Reference],
    ) -> None:
        """expected: the fingerprint of the given frames, in a received stream."""
        key, found = number % self.header.gop == 0, fingerprint(itertools.chain(*given)) if given else None
        stream, layout = opened(stream, key, self._parts.configuration, self._model, not self._reads)
        if stream.receipt is not None and found != expected:
            raise DmvcError("a reference's frames are not those that the stream was received with")
        salvage = self._salvage and stream.budgeted
        job = StreamBatch([stream], [layout], self._parts, self._device, salvage=salvage, finest=self._extent.finest)
        done = receive(job, partial(self._views, number, sides, given, others, layout), self._receipt)
        self._requests += done.requests
        if (gap := gap_of(stream, done.decoded, number)) is not None and number not in self.doubtful:
            self._doubt(number, gap, next(iter(done.decoded.faults[0].values())))
        if done.decoded.finished:
            record = pack_group(stream := received_stream(stream, done), found)
            self._open[number] = _Received(done.decoded, layout, stream, record, given)
            self._hold(number)

    def _doubt(self, number: int, gap: Gap | None, cause: object) -> None:
        self.doubtful.add(number)
        if gap is not None:
            self._gaps.append(gap)
            self._cause = self._cause or f"frame {number}: {cause}"

    def _planes(self, number: int, frame: _Received) -> tuple[Tensor, ...]:
        shape, sketch = self.header.frame.shape, frame.stream.header.sketch
        plain = partial(plain_frame, frame.decoding.indices[0], shape, self._extent.scale)
        if self._extent.scale > 1:
            return tuple(map(torch.from_numpy, plain()))
        luma, *chroma = self.held[number].shown(shape)
        return torch.from_numpy(within(sketch, plain()[0], luma.numpy())) if sketch else luma, *chroma

    def _views(
        self, number: int, sides: Sequence[int], given: list[Frame], others: Sequence[Reference], layout: Layout
    ) -> Views:
        references = [*(self.held[side] for side in sides), *(Reference.given(each, self._device) for each in given)]
        position = position_of(number, *sides) if sides else None
        return views_of([*references, *others], position, layout, self._device)

    @torch.no_grad()
    def _hold(self, number: int) -> None:
        frame = self._open[number]
        self.held[number] = Reference.of(frame.decoding.known, frame.decoding.outputs.planes, frame.layout)
