"""Decoding a caller's own symbols, stage by stage, for several streams at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import as_reply, as_sent, bits_of
from dmvc_torch.exchange.distributions import CdfModel, TableModel
from dmvc_torch.exchange.lazy_camera import LazyCamera
from dmvc_torch.exchange.side_information import Prediction, SymbolModel, to_symbols
from dmvc_torch.exchange.words import Group, Manner, Slot, decode_words
from dmvc_torch.ldpc.feedback import Recording
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.remote import Link, RemoteRecord
from dmvc_torch.streams.stream import EMPTY_WORD, FULL_CRC_BITS, WORD_CRC_BITS, StoredWord
from dmvc_torch.streams.symbol_container import SymbolStream, check_of

# Belief propagation starts from each bit's own probability. If those hold so much more entropy than the classes do,
# as for the entries of a codebook, a word for each plane needs less parity than one for all.
_APART_FROM, _WORD_COSTS = 1.25, 100
_MANNER = Manner(thorough=True)

Model = CdfModel | TableModel
Report = Callable[[int, int, int, float], None]  # a stage's number, a run's among all, its bits, and its ideal bits


@dataclass(eq=False)
class Reception:
    """One stream while it is decoded."""

    stream: SymbolStream  # of a buffer, only the outline
    source: LazyCamera | Recording
    stages: list[Tensor] = field(default_factory=list)
    ideal_bits: float = 0.0
    fault: DmvcError | None = None
    _runs: list[Sparse] = field(default_factory=list)
    _apart: dict[int, bool] = field(default_factory=dict)  # by a run's first word: whether each plane has its own

    @classmethod
    def of(cls, stream: SymbolStream, link: Link | None) -> "Reception":
        if stream.form == "buffer":
            words = (answers := stream.answers()).outline()
            return cls(
                replace(stream, words=words), LazyCamera(words, RemoteRecord(answers, local=True), WORD_CRC_BITS)
            )
        if stream.form != "outline":
            held = list(map(as_reply, stream.words))
            return cls(stream, Recording(held, stream.crc_bits, retries=stream.form == "received"))
        if link is None:
            raise DmvcError("the stream is only the outline of a buffer, which a camera sends over a link")
        return cls(stream, LazyCamera(stream.words, RemoteRecord(link), WORD_CRC_BITS))

    @property
    def verified(self) -> bool:
        stream = self.stream
        return self.fault is None and check_of(stream.stages, stream.listed, self._runs) == stream.check

    def again(self) -> None:
        """Prepare a second pass, after a wrong word has had a short CRC: with whole CRCs, or on another path."""
        self.stages, self.ideal_bits, self._runs = [], 0.0, []
        if isinstance(self.source, Recording):
            self.source.second_pass = True
        else:
            self.source.crc_bits = FULL_CRC_BITS

    def received(self) -> SymbolStream:
        if not self.source.live:
            return self.stream
        words = [as_sent(word, self.source.sent(number)) for number, word in enumerate(self.stream.words)]
        for first in self.stream.numbers():
            if not self._apart.get(first):
                words[first + 1 : first + 1 + words[first].planes] = [EMPTY_WORD] * words[first].planes
        return replace(self.stream, form="received", words=tuple(words), crc_bits=self.source.crc_bits)

    def next_slot(self) -> Slot:
        number = [*self.stream.numbers()][len(self._runs)]
        return Slot(self.source, number, self.stream.words[number].planes)

    def has_planes_apart(self, first: int, model: SymbolModel) -> bool:
        planes = self.stream.words[first].planes
        if not self.source.live:
            return any(word.planes for word in self.stream.words[first + 1 : first + 1 + planes])
        if first not in self._apart:
            self._apart[first] = planes > 0 and isinstance(model, TableModel) and _is_unordered(model, planes)
        return self._apart[first]


@dataclass(frozen=True)
class Batch:
    """Streams whose next stages have one shape, with a model for all of them in turn."""

    receptions: Sequence[Reception | None]  # None for one that takes no part
    model: Model
    device: torch.device

    @property
    def leader(self) -> Reception:
        return next(each for each in self.receptions if each is not None)


def decode_stage(batches: Sequence[Batch], report: Report | None = None) -> None:
    """Add the next stage to each stream. One that fails gets a fault, and zeros."""
    stages = [each.leader.stream.stages[len(each.leader.stages)] for each in batches]
    found: list[list[Tensor]] = [[] for _ in batches]
    for piece in range(max(len(each.runs) for each in stages)):
        due = [
            (batch, stage, own)
            for batch, stage, own in zip(batches, stages, found, strict=True)
            if piece < len(stage.runs)
        ]
        for device in dict.fromkeys(batch.device for batch, _, _ in due):
            alike = [each for each in due if each[0].device == device]
            decoded = _decode_runs([(batch, _group(batch, stage.runs[piece])) for batch, stage, _ in alike], report)
            for (*_, own), symbols in zip(alike, decoded, strict=True):
                own.append(symbols)
    for batch, stage, own in zip(batches, stages, found, strict=True):
        whole = torch.cat(own, 1).view(-1, *stage.shape).to(getattr(torch, stage.dtype))
        for reception, symbols in zip(batch.receptions, whole, strict=True):
            if reception is not None:
                reception.stages.append(symbols.clone() if len(whole) > 1 else symbols)


def _group(batch: Batch, run: slice) -> Group:
    """Find each stream's next word."""
    slots = [
        each.next_slot() if each is not None and each.fault is None else Slot(None, 0, 0) for each in batch.receptions
    ]
    return Group(batch.model.of_each(run, len(slots)), slots, run.stop - run.start)


def _decode_runs(runs: Sequence[tuple[Batch, Group]], report: Report | None) -> list[Tensor]:
    """Decode one run of each stream. Returns the symbols of each batch, int64 [streams, n]."""
    device, apart, together = runs[0][0].device, dict[Slot, Group](), []
    for batch, group in runs:
        for place, (each, slot) in enumerate(zip(batch.receptions, group.slots, strict=True)):
            model = group.model.take(slice(place * group.count, (place + 1) * group.count))
            if each is not None and slot.source is not None and each.has_planes_apart(slot.number, model):
                apart[slot] = Group(model, [slot], group.count)
        together.append(replace(group, slots=[Slot(None, 0, 0) if each in apart else each for each in group.slots]))
    decoded = [(symbols.long(), bits.sum(1)) for symbols, bits in decode_words(together, device, _MANNER)]
    words = {n: each.stream.words for b, g in runs for each, n in zip(b.receptions, g.slots, strict=True) if each}
    by_planes = _decode_planes(apart, words, device)
    for (batch, group), (symbols, bits) in zip(runs, decoded, strict=True):
        for place, slot in enumerate(group.slots):
            if slot in apart:
                symbols[place], bits[place] = by_planes[slot]
        for each, slot, own, ideal in zip(
            batch.receptions, group.slots, symbols.cpu().numpy(), bits.tolist(), strict=True
        ):
            if each is not None and slot.source is not None:
                each.fault, each.ideal_bits = slot.fault, each.ideal_bits + ideal
                each._runs.append(Sparse.of(own))
                if report is not None:
                    numbers = range(slot.number + 1, slot.number + 1 + slot.planes) if slot in apart else [slot.number]
                    sent = (each.source.sent(n) for n in numbers if each.stream.words[n].planes)
                    report(
                        len(each.stages), len(each._runs), sum(bits_of(n, each.source.crc_bits) for n in sent), ideal
                    )
    return [symbols for symbols, _ in decoded]


def _decode_planes(
    runs: Mapping[Slot, Group], words: Mapping[Slot, Sequence[StoredWord]], device: torch.device
) -> dict[Slot, tuple[Tensor, Tensor]]:
    """Decode the planes from the highest, each given those before. Returns the symbols, and their ideal bits."""
    higher = {slot: torch.zeros(each.count, dtype=torch.int64, device=device) for slot, each in runs.items()}
    bits = {slot: torch.zeros((), device=device) for slot in runs}
    for slot, each in runs.items():
        if not isinstance(each.model, TableModel):
            slot.fault = DmvcError("the stream was received with a Categorical as this stage's model")
    for plane in reversed(range(max((slot.planes for slot in runs), default=0))):
        groups = {
            slot: Group(
                cast(TableModel, each.model).of_plane(plane, slot.planes, higher[slot]),
                [Slot(slot.source, slot.number + 1 + plane, words[slot][slot.number + 1 + plane].planes)],
                each.count,
            )
            for slot, each in runs.items()
            if slot.fault is None and plane < slot.planes
        }
        decoded = decode_words([*groups.values()], device, _MANNER) if groups else []
        for (slot, group), (symbols, information) in zip(groups.items(), decoded, strict=True):
            higher[slot], bits[slot], slot.fault = (
                2 * higher[slot] - symbols[0],
                bits[slot] + information.sum(),
                group.slots[0].fault,
            )
    rows = {slot: higher[slot] >> torch.arange(slot.planes, device=device)[:, None] & 1 for slot in runs}
    return {slot: (to_symbols(rows[slot].bool(), 2 ** (slot.planes - 1)), bits[slot]) for slot in runs}


def _is_unordered(model: TableModel, planes: int) -> bool:
    entropy = float(torch.special.entr(model.table).sum(1)[model.rows].sum()) / math.log(2)
    of_bits = Prediction(model, [planes], len(model.rows), model.rows.device).side().summary(0).planes.sum()
    return of_bits > _APART_FROM * entropy + _WORD_COSTS * planes
