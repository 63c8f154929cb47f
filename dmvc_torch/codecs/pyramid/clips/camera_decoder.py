"""One camera's clip while it is decoded: its records, the frames that are still references, and its outputs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from dmvc_torch.codecs.clip_outputs import ClipOutputs, FrameWriter
from dmvc_torch.codecs.clip_streams import ClipStreamInput, open_cameras
from dmvc_torch.codecs.pyramid import MODEL, RIG_MODEL
from dmvc_torch.codecs.pyramid.checkpoints import resolve_prior
from dmvc_torch.codecs.pyramid.clips.references import Reference, views_of
from dmvc_torch.codecs.pyramid.clips.schedule import order_of, position_of
from dmvc_torch.codecs.pyramid.jobs import in_stages_of, way_of
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.loop import Decoding, StreamBatch, receive
from dmvc_torch.codecs.pyramid.state import Views
from dmvc_torch.codecs.references import fingerprint
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.frames import Frame
from dmvc_torch.streams.clip_container import pack_group, unpack_group
from dmvc_torch.streams.remote import RemoteRecord
from dmvc_torch.streams.stream import Membership, Receipt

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
    record: bytes
    given: list[Frame]


class CameraDecoder:
    """Decodes one clip's frames in the order that it is told. Their numbers count from the clip's start."""

    def __init__(
        self,
        inputs: ClipStreamInput,
        prior: object,
        low_delay: bool,
        salvage: bool = False,
        rig: Membership | None = None,
    ) -> None:
        self.header = header = inputs.reader.header
        self._device, self._salvage, self._gops = inputs.device, salvage, inputs.reader.gops()
        self._parts, value = resolve_prior(prior, header.receipt, inputs.device)
        marks, self._others = open_cameras(inputs.stack, inputs.references, header)
        self._model, link = RIG_MODEL if rig else MODEL, inputs.reader.is_remote
        frame = replace(header.frame, rateless=header.frame.rateless or (header.form == "buffer" and not link))
        crc_bits, method = way_of(frame.rateless, link, inputs.device, _CRC_BITS)
        crc_bits += frame.rateless * ((header.count - 1) // _FEW_FRAMES).bit_length()
        self._receipt = header.receipt or Receipt(self._model, crc_bits, marks, (1,) * low_delay, value, rig, method)
        received = header if header.form == "budgeted" else replace(header, frame=frame, receipt=self._receipt)
        self._order = order_of(header, low_delay)
        self._writer = FrameWriter(ClipOutputs(inputs, received, live=low_delay), inputs.on_frame)
        self._stored: dict[int, _Stored] = {}
        self._open: dict[int, _Received] = {}
        self._waiting: dict[int, tuple[DecodedFrame, bytes, bool] | None] = {}  # for earlier frames to be written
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

    def receive(self, number: int, sides: Sequence[int], others: Sequence[Reference]) -> None:
        """Decode a frame, if its record and its reference frames are there. others: cameras at the same moment."""
        if self.reaches(number) and (stored := self._stored.pop(number, None)) and self.held.keys() >= set(sides):
            try:
                self._open[number] = self._received(number, stored, sides, others)
            except DmvcError as error:
                if not self._salvage:
                    raise DmvcError(f"frame {number}: {error}") from None
            else:
                self._hold(number)

    def restore(self, number: int, sides: Sequence[int], others: Sequence[Reference]) -> None:
        """Restore a frame again, with cameras that were decoded after it."""
        frame = self._open[number]
        frame.decoding.begin(self._views(number, sides, frame.given, others, frame.layout))
        frame.decoding.restore()
        self._hold(number)

    def finish(self, number: int, sides: Sequence[int], needed: set[int]) -> None:
        """Write all frames that are due, and keep only the needed ones."""
        self._waiting[number] = None
        if (frame := self._open.pop(number, None)) is not None:
            shown = DecodedFrame(number, self.held[number].shown(self.header.frame.shape), not sides, len(frame.record))
            if sides:
                count = len(frame.decoding.flows)
                shifts, shares = frame.decoding.shifts(0, range(count), count)
                shown = replace(shown, motion=shifts[0], confidence=shares[0])
            self._waiting[number] = shown, frame.record, frame.decoding.verified[0]
        while self._written in self._waiting and self._written < self._read:
            decoded, record, verified = self._waiting.pop(self._written) or (None, None, False)
            self._writer.take_record(record)
            self._writer.take_frame(decoded, verified)
            self._written += 1
        self.held = {each: self.held[each] for each in needed & self.held.keys()}

    def result(self) -> ClipResult:
        return self._writer.result(self._requests)

    def _received(self, number: int, stored: _Stored, sides: Sequence[int], others: Sequence[Reference]) -> _Received:
        stream, expected = unpack_group(stored.content, self.header, stored.remote)
        own, found = stream.header, fingerprint(itertools.chain(*stored.given)) if stored.given else None
        layout_for = partial(Layout.of_frame, own.width, own.height, own.colour, own.quality, not sides)
        stream, layout = in_stages_of(self._parts.configuration, stream, self._model, layout_for)
        if stream.receipt is not None and found != expected:
            raise DmvcError("a reference's frames are not those that the stream was received with")
        job = StreamBatch([stream], layout, self._parts, self._device, salvage=self._salvage and stream.budgeted)
        views = partial(self._views, number, sides, stored.given, others, layout)
        done = receive(job, views, self._receipt)
        self._requests += done.requests
        return _Received(done.decoded, layout, pack_group(done.received[0], found), stored.given)

    def _views(
        self, number: int, sides: Sequence[int], given: list[Frame], others: Sequence[Reference], layout: Layout
    ) -> Views:
        references = [*(self.held[side] for side in sides), *(Reference.given(each, self._device) for each in given)]
        position = position_of(number, *sides) if sides else None
        return views_of([*references, *others], position, layout, self._device)

    @torch.no_grad()
    def _hold(self, number: int) -> None:
        frame = self._open[number]
        self.held[number] = Reference.of(frame.decoding.known, frame.decoding.planes, frame.layout)
