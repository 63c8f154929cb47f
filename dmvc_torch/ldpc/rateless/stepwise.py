"""The reference engine, in which the host takes each word through its steps: edges, iterations, and waking idle bits.

The arithmetic of those steps is `propagation`, or its kernels for a CPU.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.ldpc.rateless.code import word_check
from dmvc_torch.ldpc.rateless.graph import LANES, Blocks, Graph, Job, Patience, Progress, Rate
from dmvc_torch.ldpc.rateless.plan import (
    FIXED,
    LEAST_LIMITED_NOISE,
    LEAST_NOISE,
    MOST_WAKINGS,
    NEAR,
    NOISE_FALLS_AT,
    WAKE_AGAIN,
    WAKE_ALL_AT,
    WAKE_AT,
    WOKEN,
    Effort,
    Plan,
    Try,
    schedule_of,
)
from dmvc_torch.ldpc.rateless.side import SPARE, Nodes, SideInformation
from dmvc_torch.ldpc.rateless.units import CLIP, ERROR_UNIT, GAIN_BITS, KNOWN, STRONGEST, WAKE_TRUST


class Stepwise:
    """An `Engine`. steps: `propagation`, or `compiled.rateless`."""

    def __init__(self, side: SideInformation, steps: ModuleType) -> None:
        self.bits, self.outcomes = side.llrs < 0, torch.zeros(len(side.spans), 3, dtype=torch.int64, device="cpu")
        self._side, self._steps, self._words = side, steps, dict[int, _Word]()
        self._ranges = [each.ranges.tolist() for each in side.nodes]

    def attempt(self, tries: Sequence[Try], plans: Tensor) -> None:
        running = [self._attempt(each, rows) for each, rows in zip(tries, plans.tolist(), strict=True) if rows[0][0]]
        self._steps.drive(running)

    def _attempt(self, tried: Try, rows: list[list[int]]) -> Generator[Job, Progress, None]:
        place, span = tried.word, self._side.spans[tried.word]
        if place not in self._words:
            length = span.stop - span.start
            nodes = (
                _in_blocks(n, slice(*own[place]), length) for n, own in zip(self._side.nodes, self._ranges, strict=True)
            )
            self._words[place] = _Word(self._side.llrs[span], tuple(nodes), tried.reply.family, self._steps)
        word = self._words[place]
        for turn, (effort, plan) in enumerate(zip(tried.efforts, map(Plan._make, rows), strict=True)):
            fits = yield from word.attempt(tried, effort, plan, tried.restart or turn > 0)
            guess, verified = tried.guess and not turn, False
            if fits or guess:
                bits = word.decisions() if len(tried.reply.parity) else self._side.llrs[span] < 0
                check = word_check(np.flatnonzero(bits.cpu().numpy())) % 2**tried.crc_bits
                if (verified := fits and check == tried.reply.crc) or guess:
                    self.bits[span] = bits
            self.outcomes.numpy()[place] = verified, word.errors, plan.errors
            if verified:
                return


class _Word:
    """Belief propagation for one word, whose parity may grow."""

    graph: Graph
    errors: int  # expected, in `units`

    def __init__(self, llrs: Tensor, nodes: tuple[Blocks, ...], code: int, steps: ModuleType) -> None:
        self._llrs, self._nodes, self._code, self._steps = llrs, nodes, code, steps
        self._fresh: Graph | None = None

    def attempt(self, tried: Try, effort: Effort, plan: Plan, restart: bool) -> Generator[Job, Progress, bool]:
        """Go on with this much parity. Tell whether the likeliest bits then have the syndrome."""
        if not len(tried.reply.parity):
            self.errors = plan.errors
            return True
        if self._fresh is None or self._fresh.plan != plan:
            self._fresh, restart = self._build(plan), True
        if restart:
            renewed = {name: getattr(self._fresh, name).clone() for name in ("messages", "priors", "extrinsic")}
            self.graph, self.errors, self._looks = replace(self._fresh, **renewed), plan.errors, 0
        first, least = plan.errors, LEAST_LIMITED_NOISE if plan.limit < STRONGEST else LEAST_NOISE
        for wakings in range(MOST_WAKINGS):
            before = self.errors
            quieter = min(max(100 * 100 * before // (NOISE_FALLS_AT * first), least), 100)
            noise = plan.noise * quieter // 100, plan.guard_noise * quieter // 100
            rate = Rate.of((tried.reply.parity, tried.reply.guards), noise, self._llrs.device)
            near, lowest = NEAR * first // 100 + ERROR_UNIT, before if before < first else 2**50
            patience = Patience(
                schedule_of(effort.variant), effort.progress, effort.strikes, near, lowest, effort.rounds
            )
            progress = yield self.graph, rate, patience
            self.errors = progress.errors
            if not progress.failing:
                return True
            few = 100 * self.errors < WAKE_ALL_AT * first
            due = wakings < effort.wakings + few or 100 * self.errors < WAKE_AGAIN * before
            if not (due and (100 * self.errors < WAKE_AT * first or first < ERROR_UNIT) and self._wake(rate, few)):
                break
        return False

    def decisions(self) -> Tensor:
        """The likeliest value of each bit, bool [bits]."""
        graph = self.graph
        own = graph.bits[: graph.layers[FIXED]]
        beliefs = graph.priors.index_select(0, own) + graph.extrinsic.index_select(0, own)
        return (self._llrs < 0).index_copy_(0, own.long(), beliefs < 0)

    def _build(self, plan: Plan) -> Graph:
        bits, layers = self._steps.in_layers(self._code, self._llrs, plan.quiet_from, plan.idle_from)
        priors = functional.pad(self._llrs, (0, 1)).clamp_(-STRONGEST, STRONGEST).mul_(plan.gain)
        priors.bitwise_right_shift_(GAIN_BITS).clamp_(-plan.limit, plan.limit)
        first = priors.index_select(0, bits)
        first[layers[FIXED] :] = -CLIP
        edges: tuple[Tensor, Tensor, Tensor] = self._steps.edges(self._code, bits, first)
        return Graph(self._llrs, self._nodes, plan, bits, layers, *edges, priors, torch.zeros_like(priors), bits[:0])

    def _wake(self, rate: Rate, few: bool) -> bool:
        """Give edges to the idle bits that their checks speak against. Returns whether there were any."""
        graph = self.graph
        at_all = not self._looks or few or graph.plan.limit < STRONGEST
        sizes = range(graph.plan.idle_from, max(graph.plan.idle_from, KNOWN if at_all else STRONGEST))
        self._looks, woken = self._looks + 1, graph.bits[graph.layers[WOKEN] : graph.layers[FIXED]]
        found = self._steps.doubted(self._code, graph, rate, sizes, self._looks % 2)
        if len(found := found[~torch.isin(found, woken, assume_unique=True)]):
            self._add(graph, found)
        return len(found) > 0

    def _add(self, graph: Graph, found: Tensor) -> None:
        graph.priors[found] = graph.priors[found].clamp(-WAKE_TRUST, WAKE_TRUST)
        ones = found[self._llrs[found] < 0]  # these are in the fixed layer, where a second copy cancels them
        bits, llrs = (
            torch.cat([found, ones]),
            torch.cat([graph.priors[found], graph.priors.new_full(ones.shape, -CLIP)]),
        )
        starts, places, messages = self._steps.edges(self._code, bits, llrs)
        place = graph.layers[FIXED]
        edge = int(graph.starts[place])
        graph.bits = torch.cat([graph.bits[:place], bits, graph.bits[place:]])
        graph.starts = torch.cat([graph.starts[:place], starts[:-1] + edge, graph.starts[place:] + len(places)])
        graph.places = torch.cat([graph.places[:edge], places, graph.places[edge:]])
        graph.messages = torch.cat([graph.messages[:edge], messages, graph.messages[edge:]])
        graph.layers = (*graph.layers[:FIXED], place + len(found), len(graph.bits))


def _in_blocks(nodes: Nodes, own: slice, length: int) -> Blocks:
    missing = (own.start - own.stop) % LANES
    members = functional.pad(nodes.members[:, own], (0, missing), value=SPARE)
    both = members.where(members != SPARE, length), functional.pad(nodes.tables[:, own], (0, missing), value=1.0)
    return Blocks(*(each.view(len(each), each.shape[1] // LANES, LANES).transpose(0, 1).contiguous() for each in both))
