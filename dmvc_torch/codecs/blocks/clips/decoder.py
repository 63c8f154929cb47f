"""The order of decoding a clip: key frames first, then each level of the hierarchy, for several GOPs as one batch."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from dmvc_torch.codecs.blocks.clips.model import ClipModel
from dmvc_torch.codecs.blocks.clips.references import ReferenceFrames, as_frames, as_planes, position_of
from dmvc_torch.codecs.blocks.decoder import StreamBatch, decode_streams
from dmvc_torch.codecs.blocks.layout import Layout
from dmvc_torch.codecs.references import fingerprint
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import require_words
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.h264 import decode_frames
from dmvc_torch.streams.clip_container import ClipHeader, StoredGop, pack_group, unpack_group
from dmvc_torch.streams.schedule import KEY, Group
from dmvc_torch.streams.stream import Receipt, Stream

_BLOCKS_AT_ONCE, _GOPS_AT_ONCE = 12_000, 3  # in all frames of a batch; more only costs a CPU memory


@dataclass
class Gop:
    """A GOP while it is decoded. Its frames' numbers count from its key frame."""

    stored: StoredGop
    cameras: list[list[Frame]]  # for each of its frames
    references: dict[int, Frame] = field(default_factory=dict)  # references of later frames, with the next key frame
    shown: dict[int, DecodedFrame] = field(default_factory=dict)
    received: dict[tuple[int, ...], bytes] = field(default_factory=dict)  # records, by their group's frames


@dataclass(frozen=True)
class _Task:
    gop: Gop
    group: Group
    stream: Stream
    fingerprint: int | None


@dataclass
class ClipDecoder:
    """Decodes GOPs. cameras: the frames of the other cameras, of which there are `references`, then any oracle's."""

    header: ClipHeader
    model: ClipModel
    receipt: Receipt
    cameras: Sequence[Iterator[Frame]]
    references: int
    device: torch.device
    salvage: bool  # whether a group that fails is left out
    requests: int = 0

    def __post_init__(self) -> None:
        self._like = torch.zeros((), dtype=torch.float64, device=self.device)
        self._layout = Layout.of(self.model.scheme, self.header.frame)

    def decode(self, stored: Iterator[StoredGop], batch: int | None) -> Iterator[Gop]:
        blocks = self._layout.whole.rows * self._layout.whole.columns * self.header.gop
        batch = batch or (min(max(1, _BLOCKS_AT_ONCE // blocks), _GOPS_AT_ONCE) if self.model.batched else 1)
        pairs = itertools.pairwise(itertools.chain(map(self._with_key, stored), [None]))
        while together := list(itertools.islice(pairs, batch)):
            gops = [gop for gop, _ in together if gop is not None]
            for gop, (_, following) in zip(gops, together, strict=True):
                if following is not None and 0 in following.references:
                    gop.references[gop.stored.length] = following.references[0]
            for groups in itertools.zip_longest(*(self._order(gop.stored) for gop in gops)):
                self._decode_groups([(gop, group) for gop, group in zip(gops, groups, strict=True) if group])
            yield from gops

    def _order(self, gop: StoredGop) -> list[Group]:
        return self.header.groups(gop.length, gop.last, self.model.order)[1:]

    def _with_key(self, stored: StoredGop) -> Gop:
        gop = Gop(stored, [[next(camera) for camera in self.cameras] for _ in range(stored.length)])
        if self.model.restore_key is None:
            self._decode_groups([(gop, KEY)])
        elif (coded := stored.records.get(KEY.frames)) is not None:
            try:
                key = decode_frames(self.header.parameter_sets, [coded], self.header.frame.shape)
            except DmvcError as error:
                self._fail(error, gop, KEY)
                return gop
            (frame,) = as_frames(self.model.restore_key(self._layout, as_planes(key, self._like), self.header.key_qp))
            gop.references[0], gop.received[KEY.frames] = frame, coded
            gop.shown[0] = DecodedFrame(stored.first, tuple(map(torch.from_numpy, frame)), True, len(coded))
        return gop

    def _decode_groups(self, groups: list[tuple[Gop, Group]]) -> None:
        """Decode the groups whose record and reference frames are there; groups of one kind together."""
        batches: dict[object, list[_Task]] = defaultdict(list)
        for gop, group in groups:
            content = gop.stored.records.get(group.frames)
            if content is not None and gop.references.keys() >= set(itertools.chain(*group.sides)):
                try:
                    task = self._task(gop, group, content)
                except DmvcError as error:
                    self._fail(error, gop, group)
                    continue
                alike = len(group.frames), task.stream.header.quality, task.stream.crc_bits
                batches[alike if self.model.batched else len(batches)].append(task)
        for tasks in batches.values():
            self._try(tasks)

    def _task(self, gop: Gop, group: Group, content: bytes) -> _Task:
        stream, expected = unpack_group(content, self.header, gop.stored.remotes.get(group.frames))
        require_words(stream, Layout.of(self.model.scheme, stream.header, len(group.frames)).symbols())
        views = [view for frame in group.frames for view in gop.cameras[frame][: self.references]]
        found = fingerprint(itertools.chain(*views)) if views else None
        if stream.receipt is not None and found != expected:
            raise DmvcError("a reference's frames are not those that the stream was received with")
        return _Task(gop, group, stream, found)

    def _try(self, tasks: list[_Task]) -> None:
        try:
            self._decode_batch(tasks)
        except DmvcError as error:
            if len(tasks) == 1:
                self._fail(error, tasks[0].gop, tasks[0].group)
            else:  # one by one, to name the frames
                for task in tasks:
                    self._try([task])

    def _fail(self, error: DmvcError, gop: Gop, group: Group) -> None:
        if not self.salvage:
            numbers = ", ".join(str(gop.stored.first + frame) for frame in group.frames)
            raise DmvcError(f"frame{'s' * (len(group.frames) > 1)} {numbers}: {error}") from None

    def _decode_batch(self, tasks: list[_Task]) -> None:
        layout = Layout.of(self.model.scheme, tasks[0].stream.header, len(tasks[0].group.frames))
        coded = [
            (t.gop, frame, sides)
            for t in tasks
            for frame, sides in itertools.zip_longest(t.group.frames, t.group.sides)
        ]
        neighbours = ReferenceFrames.of(
            [[gop.references[side] for side in sides] for gop, _, sides in coded if sides],
            [position_of(frame, *sides) for _, frame, sides in coded if sides],
            [gop.cameras[frame] for gop, frame, _ in coded],
            self._like,
        )
        job = StreamBatch(
            [task.stream for task in tasks], layout, partial(self.model.for_tile, layout, neighbours), self.device
        )
        done = decode_streams(job, self.receipt)
        self.requests += done.requests
        whole, ideal_bits = done.decoded.reconstruction, done.decoded.ideal_bits.sum((1, 2)).view(len(tasks), -1) + 1
        sizes = []
        for task, stream, bits in zip(tasks, done.received, ideal_bits, strict=True):
            record = task.gop.received[task.group.frames] = pack_group(stream, task.fingerprint)
            sizes += (len(record) * bits / bits.sum()).tolist()
        shown = as_frames(layout.cropped(whole.planes))
        references = as_frames(layout.cropped(whole.central)) if whole.central else shown
        for place, (gop, frame, sides) in enumerate(coded):
            gop.references[frame] = references[place]
            decoded = DecodedFrame(
                gop.stored.first + frame, tuple(map(torch.from_numpy, shown[place])), not sides, sizes[place]
            )
            if sides:
                motion, confidence = (
                    each[place, 0].float() for each in (whole.shifts.vectors, whole.shifts.confidence)
                )
                decoded = replace(decoded, motion=motion, confidence=confidence)
            gop.shown[frame] = decoded
