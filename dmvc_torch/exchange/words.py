"""Decoding rateless words as a batch: from their models to their symbols, through requests to their sources."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from dmvc_torch.devices import upload
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.side_information import Prediction, SymbolModel
from dmvc_torch.ldpc.feedback import ParitySource, Recording, Reply, Request
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.ldpc.rateless.decoder import Decoder
from dmvc_torch.ldpc.rateless.requests import LIMITED_FROM, Steps, Word, ask, blind_replay, plain_bits, replay
from dmvc_torch.ldpc.rateless.side import SideInformation
from dmvc_torch.streams.stream import EMPTY_WORD

ROUND_TRIP_BITS = 50  # what a round trip on a link is worth


@dataclass(eq=False)
class Slot:
    """A word at its source."""

    source: ParitySource | None  # None for a stream that takes no part
    number: int
    planes: int
    fault: DmvcError | None = None

    @property
    def sent(self) -> Reply:
        assert self.source is not None
        return self.source.sent(self.number)


@dataclass(frozen=True)
class Group:
    """Words of equally many symbols, with one model for all of them in turn."""

    model: SymbolModel
    slots: Sequence[Slot]
    count: int  # of each word's symbols


@dataclass(frozen=True)
class Manner:
    round_trip_bits: float = ROUND_TRIP_BITS
    thorough: bool = False  # see `Word`
    alive: Tensor | None = None  # to replay without waiting for the device, and so with no faults: see `Decoder`


@torch.no_grad()
def decode_words(groups: Sequence[Group], device: torch.device, manner: Manner) -> list[tuple[Tensor, Tensor]]:
    """Return for each group its symbols [words, n], and their bits in a perfect code.

    A word that fails gets a fault, and the likeliest symbols.
    """
    slots, counts = [each for own in groups for each in own.slots], [own.count for own in groups for _ in own.slots]
    words = {
        place: Word(place, each.number, each.planes * count, each.source.crc_bits, manner.thorough)
        for place, (each, count) in enumerate(zip(slots, counts, strict=True))
        if each.planes and each.source is not None
    }
    predictions = [_prediction(each, device, manner.alive is not None) for each in groups]
    side = _with_plain_bits(groups, predictions, slots, words)
    words = {n: each for n, each in words.items() if slots[n].fault is None and len(slots[n].sent.plain) < each.length}
    decoder = Decoder(side, LIMITED_FROM[manner.thorough])
    if manner.alive is not None and words:
        decoder.attempt_blindly([blind_replay(each, slots[place].sent) for place, each in words.items()], manner.alive)
    elif words:
        _drive({place: _steps(slots[place], each, side, manner) for place, each in words.items()}, slots, decoder)
    for place, word in words.items():
        if len(plain := slots[place].sent.plain) == word.length:
            decoder.engine.bits[side.spans[place]] = upload(plain.astype(bool), device)
    sizes = [len(each.slots) * each.count * max(1, *map(_planes, each.slots)) for each in groups]
    symbols = [own.symbols(bits) for own, bits in zip(predictions, decoder.engine.bits.split(sizes), strict=True)]
    return [(each, own.information(each)) for own, each in zip(predictions, symbols, strict=True)]


def plain_words(slots: Sequence[Slot], count: int) -> list[Any]:
    """Get all bits of words that have no model. One that fails gets a fault, and none."""
    _fetch(slots, {n: Request(each.number, 0, count * each.planes) for n, each in enumerate(slots) if _planes(each)})
    for each in slots:
        if _planes(each) and each.fault is None and len(each.sent.plain) != count * each.planes:
            each.fault = UndecodableError(f"word {each.number} lacks some of its plain bits")
    return [each.sent.plain if _planes(each) and each.fault is None else None for each in slots]


def _planes(slot: Slot) -> int:
    return 0 if slot.source is None else slot.planes


def _prediction(group: Group, device: torch.device, blind: bool) -> Prediction:
    bits = sum(each.sent.size for each in group.slots if _planes(each)) if blind else None
    return Prediction(group.model, [*map(_planes, group.slots)], group.count, device, bits)


def _with_plain_bits(
    groups: Sequence[Group], predictions: Sequence[Prediction], slots: Sequence[Slot], words: Mapping[int, Word]
) -> SideInformation:
    """Ask for the bits that are cheaper plain, and take them into the side information."""

    def side() -> SideInformation:
        plain = ([each.sent.plain if _planes(each) else EMPTY_WORD.plain for each in own.slots] for own in groups)
        return SideInformation.joined([each.side(own) for each, own in zip(predictions, plain, strict=True)])

    before = side()
    untouched = [n for n in words if cast(ParitySource, slots[n].source).live and not slots[n].sent.size]
    counts = {n: plain_bits(before.summary(n), words[n].length, slots[n].planes) for n in untouched}
    if not (requests := {n: Request(slots[n].number, 0, count) for n, count in counts.items() if count}):
        return before
    _fetch(slots, requests)
    return side()


def _steps(slot: Slot, word: Word, side: SideInformation, manner: Manner) -> Steps:
    if isinstance(slot.source, Recording):
        return replay(word, slot.sent, slot.source.retries, slot.source.second_pass)
    return ask(
        word, side.summary(word.place), slot.sent, manner.round_trip_bits * getattr(slot.source, "remote", False)
    )


def _drive(steps: dict[int, Steps], slots: Sequence[Slot], decoder: Decoder) -> None:
    """Run all words to their ends. A round is one trip to each source, and one launch for all words."""
    waiting, answers = dict[int, Any](), dict[int, Any].fromkeys(steps)
    while True:
        for place, answer in answers.items():
            waiting.pop(place, None)
            try:
                if (slot := slots[place]).fault is None:
                    waiting[place] = steps[place].send(answer)
            except StopIteration as end:
                if not end.value:
                    slot.fault = UndecodableError(f"word {slot.number} does not decode from its {slot.sent.size} bits")
        if not waiting:
            return
        tries = {place: each for place, each in waiting.items() if not isinstance(each, Request)}
        busy = {id(slots[place].source) for place in tries}
        if requests := {place: each for place, each in waiting.items() if id(slots[place].source) not in busy}:
            answers = _fetch(slots, requests)
        else:
            answers = dict(zip(tries, decoder.attempt([*tries.values()]), strict=True))


def _fetch(slots: Sequence[Slot], requests: Mapping[int, Request]) -> dict[int, Any]:
    """Make one round trip to each source. If that fails, its words get the fault."""

    def round_trip(places: list[int]) -> dict[int, Any]:
        try:
            replies = cast(ParitySource, slots[places[0]].source).fetch([requests[each] for each in places])
            return dict(zip(places, replies, strict=True))
        except DmvcError as error:
            for each in places:
                slots[each].fault = error.with_traceback(None)
            return dict.fromkeys(places)

    trips = defaultdict[int, list[int]](list)
    for place in requests:
        trips[id(slots[place].source)].append(place)
    if sum(getattr(slots[own[0]].source, "remote", False) for own in trips.values()) > 1:
        with ThreadPoolExecutor(len(trips)) as threads:  # so that their delays do not add up
            return {place: reply for own in threads.map(round_trip, trips.values()) for place, reply in own.items()}
    return {place: reply for own in trips.values() for place, reply in round_trip(own).items()}
