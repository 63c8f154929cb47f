"""Decoding runs of integer symbols, each from one rateless word."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, cast

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.side_information import Prediction, to_symbols
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource, Recording, Request
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.ldpc.rateless import propagation
from dmvc_torch.ldpc.rateless.graph import Nodes, SideInformation
from dmvc_torch.ldpc.rateless.requests import Steps, Word, ask, replay
from dmvc_torch.streams.stream import StoredWord

ROUND_TRIP_BITS = 50  # what a round trip on a link is worth


@dataclass
class Run:
    """Some symbols of one stream while they are decoded."""

    words: Sequence[StoredWord]  # of its stream
    source: ParitySource
    number: int  # of its first word
    model: Any  # a `SymbolModel`
    indices: Tensor  # [symbols]: a view to fill, which holds 0
    information: Tensor  # the same, for each symbol's bits in a perfect code
    places: Tensor | None = None  # with paired words: of the symbols whose flag is set
    ideal_bits: list[Tensor | float] = field(default_factory=lambda: [0.0, 0.0])  # of each word
    fault: DmvcError | None = None


@torch.no_grad()
def decode_words(runs: Sequence[Run], round_trip_bits: float = ROUND_TRIP_BITS, thorough: bool = False) -> None:
    """Fill in the runs' symbols. A run that fails gets a fault, and the likeliest symbols. thorough: see `Word`."""
    runs, engine = [run for run in runs if run.words[run.number].planes], _engine()
    predictions = [Prediction.of(run.model, run.words[run.number].planes, run.indices.device) for run in runs]
    steps = [_steps(run, each, engine, round_trip_bits, thorough) for run, each in zip(runs, predictions, strict=True)]
    for run, prediction, outcome in zip(runs, predictions, _drive(steps, runs, engine), strict=True):
        symbols = prediction.medians
        if isinstance(outcome, DmvcError):
            run.fault = outcome
        else:
            symbols = to_symbols(outcome[0], prediction.planes).to(symbols)
            if not outcome[1]:
                sent = run.source.sent(run.number)
                run.fault = UndecodableError(f"word {run.number} does not decode from its {sent.size} bits")
        run.indices.copy_(symbols)
        run.ideal_bits[0] = run.information.copy_(prediction.information(symbols)).sum()


def plain_words(words: Sequence[tuple[ParitySource, int, int]], device: torch.device) -> list[Tensor | DmvcError]:
    """Get all bits of words that have no model, each by its source, its number and its length."""
    replies = _fetch([(source, {n: Request(number, 0, length)}) for n, (source, number, length) in enumerate(words)])
    found = [replies[n] if isinstance(replies[n], DmvcError) else replies[n].plain for n in range(len(words))]
    return [
        bits
        if isinstance(bits, DmvcError)
        else torch.tensor(bits, device=device)
        if len(bits) == length
        else UndecodableError(f"word {number} lacks some of its plain bits")
        for bits, (_, number, length) in zip(found, words, strict=True)
    ]


def _engine() -> ModuleType:
    if not runs_compiled():
        return propagation
    from dmvc_torch.ldpc.compiled import rateless

    return rateless


def _steps(run: Run, prediction: Prediction, engine: ModuleType, round_trip_bits: float, thorough: bool) -> Steps:
    def placed(side: SideInformation) -> SideInformation:
        """The kernels run on the host. Their work grows with a word's information, and not with its length."""
        if engine is propagation:
            return side
        nodes = tuple(Nodes(each.members.cpu(), each.tables.cpu()) for each in side.nodes)
        return replace(side, llrs=side.llrs.cpu(), nodes=nodes)

    def given(plain: Tensor) -> SideInformation:
        return placed(prediction.given(plain.to(run.indices.device)))

    source, sent = run.source, run.source.sent(run.number)
    word = Word(run.number, prediction.planes, placed(prediction.side), given, engine, source.crc_bits, thorough)
    if source.live:
        return (yield from ask(word, sent, round_trip_bits * getattr(source, "remote", False)))
    return (yield from replay(word, sent, cast(Recording, source).retries, cast(Recording, source).second_pass))


def _drive(steps: Sequence[Steps], runs: Sequence[Run], engine: ModuleType) -> list[tuple[Tensor, bool] | DmvcError]:
    """Run all words to their ends. They share the engine's work, and the round trips to each source."""
    outcomes, answers = dict[int, Any](), dict[int, Any].fromkeys(range(len(steps)))
    waiting: dict[int, Any] = {}
    while True:
        for place, answer in answers.items():
            try:
                waiting[place] = (
                    steps[place].throw(answer) if isinstance(answer, DmvcError) else steps[place].send(answer)
                )
            except (StopIteration, DmvcError) as end:
                outcomes[place] = end.value if isinstance(end, StopIteration) else end.with_traceback(None)
                waiting.pop(place, None)
        if not waiting:
            return [outcomes[place] for place in range(len(steps))]
        jobs = {place: each for place, each in waiting.items() if not isinstance(each, Request)}
        busy, trips = {id(runs[place].source) for place in jobs}, defaultdict[int, list[int]](list)
        for place in waiting:
            if id(runs[place].source) not in busy:
                trips[id(runs[place].source)].append(place)
        if trips:
            answers = _fetch(
                [(runs[own[0]].source, {place: waiting[place] for place in own}) for own in trips.values()]
            )
        else:
            answers = dict(zip(jobs, engine.attempt(list(jobs.values())), strict=True))


def _fetch(trips: Sequence[tuple[ParitySource, dict[int, Request]]]) -> dict[int, Any]:
    def round_trip(trip: tuple[ParitySource, dict[int, Request]]) -> dict[int, Any]:
        try:
            return dict(zip(trip[1], trip[0].fetch(list(trip[1].values())), strict=True))
        except DmvcError as error:
            return dict.fromkeys(trip[1], error)

    if sum(getattr(source, "remote", False) for source, _ in trips) > 1:
        with ThreadPoolExecutor(len(trips)) as threads:  # so that their delays do not add up
            return {place: reply for own in threads.map(round_trip, trips) for place, reply in own.items()}
    return {place: reply for trip in trips for place, reply in round_trip(trip).items()}
