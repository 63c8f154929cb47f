"""Decoding a caller's own symbols, stage by stage, for several streams at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import as_reply, as_sent, bits_of
from dmvc_torch.exchange.distributions import CdfModel, TableModel
from dmvc_torch.exchange.lazy_camera import LazyCamera
from dmvc_torch.exchange.side_information import Prediction, to_symbols
from dmvc_torch.exchange.words import Run, decode_words
from dmvc_torch.ldpc.feedback import Recording
from dmvc_torch.ldpc.rateless.graph import entropy_of
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.remote import Link, RemoteRecord
from dmvc_torch.streams.stream import EMPTY_WORD, FULL_CRC_BITS, WORD_CRC_BITS
from dmvc_torch.streams.symbol_container import SymbolStream, check_of

# Belief propagation starts from each bit's own probability. If those hold so much more entropy than the classes do,
# as for the entries of a codebook, a word for each plane needs less parity than one for all.
_APART_FROM, _WORD_COSTS = 1.25, 100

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

    def has_planes_apart(self, first: int, model: Model) -> bool:
        planes = self.stream.words[first].planes
        if not self.source.live:
            return any(word.planes for word in self.stream.words[first + 1 : first + 1 + planes])
        if first not in self._apart:
            self._apart[first] = planes > 0 and isinstance(model, TableModel) and _is_unordered(model, planes)
        return self._apart[first]


def decode_stage(jobs: Sequence[tuple[Reception, Model, torch.device]], report: Report | None = None) -> None:
    """Add the next stage to each stream. One that fails gets a fault, and zeros."""
    stages = [each.stream.stages[len(each.stages)] for each, _, _ in jobs]
    found = [
        torch.zeros(math.prod(s.shape), dtype=torch.int64, device=job[2]) for s, job in zip(stages, jobs, strict=True)
    ]
    firsts = [[*each.stream.numbers()][len(each._runs) :] for each, _, _ in jobs]
    for piece in range(max(len(each.runs) for each in stages)):
        runs = [
            (
                each,
                Run(each.stream.words, each.source, own[piece], model.take(part), symbols[part], symbols[part].float()),
            )
            for (each, model, _), stage, own, symbols in zip(jobs, stages, firsts, found, strict=True)
            for part in stage.runs[piece : piece + 1]
            if each.fault is None
        ]
        apart = [each.has_planes_apart(run.number, run.model) for each, run in runs]
        decode_words([run for (_, run), own in zip(runs, apart, strict=True) if not own], thorough=True)
        _decode_planes([run for (_, run), own in zip(runs, apart, strict=True) if own])
        for (each, run), own in zip(runs, apart, strict=True):
            if not run.words[run.number].planes:
                run.ideal_bits[0] = (
                    Prediction.of(run.model, 1, run.indices.device).information(run.indices.short()).sum()
                )
            each.fault, each.ideal_bits = run.fault, each.ideal_bits + float(run.ideal_bits[0])
            each._runs.append(Sparse.of(run.indices.cpu().numpy()))
            if report is not None:
                numbers = range(run.number + 1, run.number + 1 + run.words[run.number].planes) if own else [run.number]
                bits = sum(bits_of(run.source.sent(n), run.source.crc_bits) for n in numbers if run.words[n].planes)
                report(len(each.stages), len(each._runs), bits, float(run.ideal_bits[0]))
    for (each, _, _), stage, symbols in zip(jobs, stages, found, strict=True):
        each.stages.append(symbols.view(stage.shape).to(getattr(torch, stage.dtype)))


def _decode_planes(runs: Sequence[Run]) -> None:
    """Decode the planes from the highest, each given those before. Meanwhile `indices` holds them as a number."""
    for run in runs:
        if not isinstance(run.model, TableModel):
            run.fault = DmvcError("the stream was received with a Categorical as this stage's model")
    for plane in reversed(range(max((run.words[run.number].planes for run in runs), default=0))):
        open_runs = [run for run in runs if run.fault is None and plane < run.words[run.number].planes]
        own = [
            replace(
                run,
                number=run.number + 1 + plane,
                model=run.model.of_plane(plane, run.words[run.number].planes, run.indices),
                indices=torch.zeros_like(run.indices),
                ideal_bits=[0.0],
            )
            for run in open_runs
        ]
        decode_words(own, thorough=True)
        for run, each in zip(open_runs, own, strict=True):
            run.indices.mul_(2).sub_(each.indices)
            run.fault, run.ideal_bits[0] = each.fault, run.ideal_bits[0] + each.ideal_bits[0]
    for run in runs:
        planes = torch.arange(run.words[run.number].planes, device=run.indices.device)
        run.indices.copy_(to_symbols((run.indices >> planes[:, None] & 1).bool().flatten(), len(planes)))


def _is_unordered(model: TableModel, planes: int) -> bool:
    entropy = float(torch.special.entr(model.table).sum(1)[model.rows].sum()) / math.log(2)
    of_bits = float(entropy_of(Prediction.of(model, planes, model.rows.device).side.llrs).sum())
    return of_bits > _APART_FROM * entropy + _WORD_COSTS * planes
