"""The words of some streams: asking for them stage by stage, and which of them fail or are lacking."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from threading import Event
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.pyramid.layout import Layout, Stage
from dmvc_torch.codecs.pyramid.limit import LimitedCamera, LimitError
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.results import Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.binarisation import Indices, from_bits
from dmvc_torch.exchange.channel import bits_sent
from dmvc_torch.exchange.nodes import code_for
from dmvc_torch.exchange.runs import Run, decode_runs
from dmvc_torch.exchange.words import ROUND_TRIP_BITS, Group, Manner, Slot, decode_words, plain_words
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import RequestPolicy, UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.sideinfo.exact import Root, host_root, root
from dmvc_torch.streams.stream import Stream, is_short_form

_RUNS_AT_ONCE = 4  # of each stream
_POLICY = replace(RequestPolicy.for_long_words(), start=0.93)  # of paired words; the prior is well calibrated
_FLOODED_FROM = 2**17  # indices of a stage, beyond which the schedule "split" floods its paired words
_BOOST_FROM, _FULL_BOOST = 500_000, 2_000_000  # pixels. A large picture has more words, and can spare more bits
_LOWEST = "the lowest band"


@dataclass(frozen=True)
class StreamBatch:
    """Streams that go through the model as one batch. Their layouts differ at most in the step."""

    streams: Sequence[Stream]
    layouts: Sequence[Layout]
    parts: PyramidPrior
    device: torch.device
    on_step: Callable[[Step], None] | None = None  # for a single stream
    salvage: bool = False  # whether to guess a word that does not decode, and go on
    abandoned: Event = field(default_factory=Event)  # another thread sets it to end the loop
    exact: bool = False  # whether to take the exact root for a short-form receipt too, as a GPU's decoder did
    finest: int = 1  # the last level to decode
    blind: bool = False  # whether to replay without waiting for the device

    @property
    def layout(self) -> Layout:
        return self.layouts[0]

    @property
    def steps(self) -> float | list[float]:
        """The step of all streams, or that of each."""
        own = [each.step for each in self.layouts]
        return own if len(set(own)) > 1 else own[0]

    @property
    def rateless(self) -> bool:
        return self.streams[0].header.rateless

    @property
    def root(self) -> Root:
        return host_root if is_short_form(self.streams[0].receipt) and not self.exact else root


class Words:
    """Recovers the streams' indices from their sources of parity, given a model of each stage."""

    def __init__(self, job: StreamBatch, sources: Sequence[ParitySource]) -> None:
        self._job, self.sources, first = job, sources, job.streams[0]
        counts = (len(stage.words) if job.rateless else 2 * len(stage.runs) for stage in job.layout.stages)
        self._ranges = dict(
            zip(job.layout.stages, (range(*each) for each in pairwise(accumulate(counts, initial=1))), strict=True)
        )
        self.faults: list[dict[str, DmvcError]] = [{} for _ in job.streams]  # by the name of their stage
        # The first word that a single stream lacks, since it stops at a limit.
        self.end = len(first.words) - 1 if first.receipt and first.receipt.limited else None
        self.one_by_one = self.end is not None or isinstance(sources[0], LimitedCamera)
        self._alive = torch.ones(len(sources), dtype=torch.bool, device=job.device) if job.blind else None
        # Paired words have kernels only for a CPU.
        self.device = torch.device("cpu") if not job.rateless and runs_compiled() else job.device

    def lowest_band(self) -> tuple[Indices, list[int]]:
        """Its few indices come as plain bits. Returns them, [B, indices], and each stream's number of bits."""
        count, streams = self._job.layout.lowest, self._job.streams
        slots = [Slot(source, 0, each.words[0].planes) for source, each in zip(self.sources, streams, strict=True)]
        low = np.zeros((len(slots), count), np.int16)
        for place, bits in enumerate(plain_words(slots, count) if self._job.rateless else self._paired_lowest(slots)):
            if (fault := slots[place].fault) is not None:
                self.fail(place, _LOWEST, fault)
            elif bits is not None:
                low[place] = from_bits(bits, slots[place].planes)
        self._report(0, _LOWEST, count * slots[0].planes)
        return low, [count * each.planes for each in slots]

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

    def decode(self, stage: Stage, model: Any, found: Tensor) -> None:
        """Fill found [2, B, indices] with the indices and their information.

        model: of all streams' symbols in turn. Without one, all words are empty.
        """
        job, first, words = self._job, self._ranges[stage].start, 1 if self._job.rateless else 2
        boost = min(max((job.layout.width * job.layout.height - _BOOST_FROM) / (_FULL_BOOST - _BOOST_FROM), 0), 1)
        numbered = [(first + words * n, run) for n, run in enumerate(stage.words if job.rateless else stage.runs)]
        for start in range(0, len(numbered), at_once := 1 if self.one_by_one else _RUNS_AT_ONCE):
            if self.end is not None and self.end <= first + start:
                return
            runs, ideal_bits = dict(numbered[start : start + at_once]), dict[int, Tensor | float]()
            places = [place for place, own in enumerate(self.faults) if job.salvage or not own]
            if model is not None and places:
                decode = self._rateless if job.rateless else self._paired
                ideal_bits = decode(stage.name, runs, places, model, found, boost)
            for number in range(min(runs), max(runs) + words):
                self._report(number, stage.name, ideal_bits.get(number, 0))

    def fail(self, place: int, name: str, error: DmvcError) -> None:
        named = UndecodableError(f"{error} ({name})") if isinstance(error, UndecodableError) else error
        self.faults[place].setdefault(name, named)

    def report_whole(self, level: int, data: bytes) -> None:
        """Tell of a level that needs no words. The lowest band counts as the one above the coarsest."""
        layout, bits = self._job.layout, 8 * len(data)
        name = _LOWEST if level > layout.levels else f"level {level}, whole"
        self._step(layout.word_count(self._job.rateless, level), name, bits, bits)

    def _rateless(
        self, name: str, runs: dict[int, slice], places: list[int], model: Any, found: Tensor, boost: float
    ) -> dict[int, Tensor | float]:
        """Decode some runs of some streams, by their words' numbers. Returns the first stream's ideal bits."""
        job, groups, ideal_bits, sources = (
            self._job,
            [],
            dict[int, Tensor | float](),
            {n: self.sources[n] for n in places},
        )
        for number, run in runs.items():
            slots = [Slot(sources.get(n), number, each.words[number].planes) for n, each in enumerate(job.streams)]
            groups.append(Group(model.of_each(run, len(slots)), slots, run.stop - run.start))
        manner = Manner(ROUND_TRIP_BITS * (1 + 5 * boost), alive=self._alive)
        for (number, run), group, decoded in zip(
            runs.items(), groups, decode_words(groups, found.device, manner), strict=True
        ):
            found[0, :, run], found[1, :, run] = decoded
            for place, slot in enumerate(group.slots):
                if isinstance(slot.fault, LimitError):
                    self.end, found[1, :, run] = number, 0
                elif slot.fault is not None:
                    self.fail(place, name, slot.fault)
            ideal_bits[number] = found[1, 0, run].sum() if job.on_step else 0
        return ideal_bits

    def _paired(
        self, name: str, runs: dict[int, slice], places: list[int], model: Any, found: Tensor, boost: float
    ) -> dict[int, Tensor | float]:
        count, streams = found.shape[2], self._job.streams
        own = {
            (n, number): Run(streams[n].words, self.sources[n], number, symbols.take(run), *found[:, n, run])
            for n in places
            for symbols in [model.take(slice(n * count, (n + 1) * count))]
            for number, run in runs.items()
        }
        decode_runs([*own.values()], replace(_POLICY, link_boost=boost, long=count > _FLOODED_FROM))
        for (place, _), each in own.items():
            if each.fault is not None:
                self.fail(place, name, each.fault)
        return {number + n: each.ideal_bits[n] for (place, number), each in own.items() if not place for n in range(2)}

    def _paired_lowest(self, slots: Sequence[Slot]) -> list[Any]:
        found: list[Any] = [None] * len(slots)
        codes = {
            n: code_for(self._job.layout.lowest * slot.planes, self._job.streams[n].words[0].family)
            for n, slot in enumerate(slots)
            if slot.planes
        }
        words = [(self.sources[n], 0, Word(code, torch.zeros(code.length, device="cpu"))) for n, code in codes.items()]
        for place, bits in zip(codes, recover_each(words), strict=True):
            found[place], slots[place].fault = (None, bits) if isinstance(bits, DmvcError) else (bits.numpy(), None)
        return found

    def _report(self, number: int, name: str, ideal_bits: Tensor | float) -> None:
        if self._job.on_step is not None:
            self._step(number + 1, name, bits_sent(self._job.streams[0], self.sources[0], number), float(ideal_bits))

    def _step(self, done: int, name: str, bits: int, ideal_bits: float) -> None:
        if (job := self._job).on_step is not None:
            job.on_step(Step(done, job.layout.word_count(job.rateless, job.finest), name, bits, ideal_bits, []))
