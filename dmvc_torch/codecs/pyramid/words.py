"""The words of some streams: asking for them stage by stage, and which of them fail or are lacking."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from threading import Event
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.codecs.pyramid.layout import Layout, Stage
from dmvc_torch.codecs.pyramid.limit import LimitedCamera, LimitError
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.results import Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import bits_sent
from dmvc_torch.exchange.nodes import code_for, to_indices
from dmvc_torch.exchange.runs import decode_runs
from dmvc_torch.exchange.words import ROUND_TRIP_BITS, Run, decode_words, plain_words
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import RequestPolicy, UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.sideinfo.exact import Root, host_root, root
from dmvc_torch.streams.stream import Stream, is_short_form

_LONGEST_ON_HOST = 2**17  # indices of a stage. A GPU would spend its time on launches and waits for shorter words
_RUNS_AT_ONCE = 4  # of each stream
_POLICY = replace(RequestPolicy.for_long_words(), start=0.93)  # of paired words; the prior is well calibrated
_BOOST_FROM, _FULL_BOOST = 500_000, 2_000_000  # pixels. A large picture has more words, and can spare more bits
_LOWEST = "the lowest band"


@dataclass(frozen=True)
class StreamBatch:
    """Streams of one layout, which go through the model as one batch."""

    streams: Sequence[Stream]
    layout: Layout
    parts: PyramidPrior
    device: torch.device
    on_step: Callable[[Step], None] | None = None  # for a single stream
    salvage: bool = False  # whether to guess a word that does not decode, and go on
    abandoned: Event = field(default_factory=Event)  # another thread sets it to end the loop
    exact: bool = False  # whether to take the exact root for a short-form receipt too, as a GPU's decoder did
    finest: int = 1  # the last level to decode

    @property
    def rateless(self) -> bool:
        return self.streams[0].header.rateless

    @property
    def root(self) -> Root:
        return host_root if is_short_form(self.streams[0].receipt) and not self.exact else root


class Words:
    """Recovers the streams' indices from their sources of parity, given a model of each stage."""

    def __init__(self, job: StreamBatch, sources: Sequence[ParitySource]) -> None:
        self._job, self._sources, first = job, sources, job.streams[0]
        counts = (len(stage.words) if job.rateless else 2 * len(stage.runs) for stage in job.layout.stages)
        self._ranges = dict(
            zip(job.layout.stages, (range(*each) for each in pairwise(accumulate(counts, initial=1))), strict=True)
        )
        self.faults: list[dict[str, DmvcError]] = [{} for _ in job.streams]  # by the name of their stage
        # The first word that a single stream lacks, since it stops at a limit.
        self.end = len(first.words) - 1 if first.receipt and first.receipt.limited else None

    def lowest_band(self) -> tuple[Tensor, list[int]]:
        """Its few indices come as plain bits. Returns them, [B, indices], and each stream's number of bits."""
        layout, stored = self._job.layout, [stream.words[0] for stream in self._job.streams]
        low = torch.zeros(len(stored), layout.lowest, device=self.device_for(0))
        lengths = {place: layout.lowest * word.planes for place, word in enumerate(stored) if word.planes}
        for place, bits in zip(lengths, self._plain_bits(lengths, low), strict=True):
            if isinstance(bits, DmvcError):
                self.fail(place, _LOWEST, bits)
            else:
                low[place] = to_indices(bits, stored[place].planes)
        self._report(0, _LOWEST, lengths.get(0, 0))
        return low, [layout.lowest * word.planes for word in stored]

    def are_empty(self, stage: Stage) -> bool:
        numbers = self._ranges[stage]
        return not any(
            word.planes for stream in self._job.streams for word in stream.words[numbers.start : numbers.stop]
        )

    def lacking(self, stage: Stage) -> slice | None:
        """Find the stage's indices that lie beyond a limit."""
        if self.end is None or self.end >= (numbers := self._ranges[stage]).stop:
            return None
        return slice(stage.words[max(self.end - numbers.start, 0)].start, stage.words[-1].stop)

    def decode(self, stage: Stage, models: Sequence[Any] | None, found: Tensor) -> None:
        """Fill found [2, B, indices] with the indices and their information. Without models, all words are empty."""
        job, header, first = self._job, self._job.streams[0].header, self._ranges[stage].start
        numbered, words = list(enumerate(stage.words if job.rateless else stage.runs)), 1 if job.rateless else 2
        boost = min(max((header.width * header.height - _BOOST_FROM) / (_FULL_BOOST - _BOOST_FROM), 0), 1)
        at_once = 1 if self.end is not None or isinstance(self._sources[0], LimitedCamera) else _RUNS_AT_ONCE
        for start in range(0, len(numbered), at_once):
            if self.end is not None and self.end <= first + start:
                return
            runs = {
                (place, n): Run(stream.words, source, first + words * n, models[place].take(run), *found[:, place, run])
                for place, (stream, source) in enumerate(zip(job.streams, self._sources, strict=True))
                for n, run in numbered[start:][:at_once]
                if models is not None and (job.salvage or not self.faults[place])
            }
            if job.rateless:
                decode_words(list(runs.values()), ROUND_TRIP_BITS * (1 + 5 * boost))
            else:
                decode_runs(
                    list(runs.values()), replace(_POLICY, link_boost=boost, long=found.shape[2] > _LONGEST_ON_HOST)
                )
            for (place, _), own in runs.items():
                if isinstance(own.fault, LimitError):
                    self.end = own.number
                    own.information.zero_()
                elif own.fault is not None:
                    self.fail(place, stage.name, own.fault)
            for number in range(words * start, words * min(start + at_once, len(numbered))):
                own_run = runs.get((0, number // words))
                self._report(first + number, stage.name, own_run.ideal_bits[number % words] if own_run else 0)

    def device_for(self, indices: int) -> torch.device:
        """Choose where words of so many indices are decoded."""
        return torch.device("cpu") if indices <= _LONGEST_ON_HOST and runs_compiled() else self._job.device

    def fail(self, place: int, name: str, error: DmvcError) -> None:
        named = UndecodableError(f"{error} ({name})") if isinstance(error, UndecodableError) else error
        self.faults[place].setdefault(name, named)

    def report_whole(self, level: int, data: bytes) -> None:
        """Tell of a level that needs no words. The lowest band counts as the one above the coarsest."""
        layout, bits = self._job.layout, 8 * len(data)
        name = _LOWEST if level > layout.levels else f"level {level}, whole"
        self._step(layout.word_count(self._job.rateless, level), name, bits, bits)

    def _report(self, number: int, name: str, ideal_bits: Tensor | float) -> None:
        if self._job.on_step is not None:
            self._step(number + 1, name, bits_sent(self._job.streams[0], self._sources[0], number), float(ideal_bits))

    def _step(self, done: int, name: str, bits: int, ideal_bits: float) -> None:
        if (job := self._job).on_step is not None:
            job.on_step(Step(done, job.layout.word_count(job.rateless, job.finest), name, bits, ideal_bits, []))

    def _plain_bits(self, lengths: dict[int, int], like: Tensor) -> Sequence[Tensor | DmvcError]:
        """Get the first word of some streams, by their places."""
        if self._job.rateless:
            return plain_words([(self._sources[n], 0, size) for n, size in lengths.items()], like.device)
        codes = {n: code_for(size, self._job.streams[n].words[0].family) for n, size in lengths.items()}
        return recover_each(
            [(self._sources[n], 0, Word(code, like.new_zeros(code.length))) for n, code in codes.items()]
        )
