"""Layered belief propagation for rateless words, in tensor code. `compiled.rateless` has its kernels.

The words of a batch run side by side as one graph, and each stops by itself. Batching does not change a result.
"""

from collections import defaultdict
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.ldpc.rateless import units
from dmvc_torch.ldpc.rateless.code import degrees_of, edges_of, hashed, kind_of, place_of, shift_for, width_of
from dmvc_torch.ldpc.rateless.graph import Blocks, Graph, Job, Progress, Rate
from dmvc_torch.ldpc.rateless.plan import BUSY_LAYERS, FIXED, QUIET_LAYERS, SYMBOLS, WOKEN
from dmvc_torch.ldpc.rateless.units import CLIP, GAIN_BITS, MANTISSA_BITS, MOST_PHI, SIGN, STRONGEST

_BELIEFS = ("priors", "extrinsic")  # of a `Graph`


def drive(words: Sequence[Generator[Job, Progress, None]]) -> None:
    """Run the words to their ends, with the jobs of all side by side."""
    answers: list[Progress | None] = [None] * len(words)
    while True:
        waiting = {}
        for word, answer in zip(words, answers, strict=True):
            with suppress(StopIteration):
                waiting[word] = word.send(answer)  # type: ignore[arg-type]
        if not waiting:
            return
        words, answers = [*waiting], [*attempt([*waiting.values()])]


def in_layers(code: int, llrs: Tensor, quiet_from: int, idle_from: int) -> tuple[Tensor, tuple[int, ...]]:
    """Sort the bits that are not idle, and the set ones that are, into layers. Returns them, and the layers' bounds."""
    bits = (llrs < idle_from).nonzero()[:, 0]
    sizes = llrs.index_select(0, bits).abs()
    layer = torch.where(sizes < quiet_from, bits % BUSY_LAYERS, BUSY_LAYERS + bits % QUIET_LAYERS)
    layer.masked_fill_(sizes >= idle_from, FIXED)
    bounds = (0, *torch.bincount(layer, minlength=FIXED + 1).cumsum(0).tolist())
    return bits.index_select(0, layer.argsort(stable=True)).int(), bounds


def edges(code: int, bits: Tensor, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give some bits their edges. Returns where each bit's edges begin, their places, and their first messages."""
    degrees = _degrees(code, bits)
    starts = functional.pad(edges_of(degrees).cumsum(0), (1, 0))
    owner = torch.repeat_interleave(starts.diff())
    edge = torch.arange(len(owner), device=bits.device) - starts[owner]
    places = place_of(hashed(bits.long()[owner], edge), edge, degrees[owner], width_of(degrees)[owner])
    return starts.int(), places.int(), _by_llr("TO_CHECK", llrs.int())[owner]


def doubted(code: int, graph: Graph, rate: Rate, sizes: range, edge: int) -> Tensor:
    """Find the bits to wake among those whose LLR has one of these sizes. Only those that one edge doubts are heard."""
    llrs = graph.llrs
    bits = ((llrs.abs() >= sizes.start) & (llrs.abs() < sizes.stop)).nonzero()[:, 0]
    places = place_of(hashed(bits, edge), edge, -1, width_of(_degrees(code, bits)))
    bits = bits[graph.sums[_checks(places, *_lines(rate))] < 0]
    starts, places, _ = edges(code, bits, llrs[bits])
    heard = _to_bit(graph.sums[_checks(places.long(), *_lines(rate))])
    trust = torch.where(llrs[bits] < 0, -graph.priors[bits], graph.priors[bits]).clamp_(max=units.WAKE_TRUST).int()
    return bits[trust.index_add_(0, _owners(starts.diff().long(), len(heard)), heard) < units.WAKE_BELOW].int()


def attempt(jobs: Sequence[Job]) -> list[Progress]:
    """Iterate on each word until it has its syndrome, or its patience ends."""
    alike, outcomes = defaultdict(list), dict[int, Progress]()
    for place, (graph, _, patience) in enumerate(jobs):
        alike[patience.schedule, graph.bits.device].append(place)
    for places in alike.values():
        outcomes |= zip(places, _Batch([jobs[place] for place in places]).run(), strict=True)
    return [outcomes[place] for place in range(len(jobs))]


def symbol_llrs(nodes: Blocks, extrinsic: Tensor) -> Tensor:
    """Find what each member's node says of it, given the LLRs of the others. Both are as `nodes.members`.

    The members are summed out from the last. Row 0 is the table, and two more rows join for each member: 0 and 1.
    """
    rows, ratios = nodes.tables[:, None], _by_llr("ODDS", extrinsic)
    for ratio in reversed(ratios.unbind(1)):
        zero, one = rows.chunk(2, 2)
        rows = torch.cat([zero + ratio[:, None, None] * one, zero[:, :1], one[:, :1]], 1)
    logarithms = _look_up("LOGARITHM", rows[:, 1:, 0].contiguous().view(torch.int32) >> 23 - MANTISSA_BITS)
    return (logarithms[:, ::2] - logarithms[:, 1::2]).clamp_(-STRONGEST, STRONGEST).flip(1)


@dataclass(frozen=True)
class _Layer:
    bits: Tensor
    words: Tensor  # of each bit
    edges: Tensor  # their numbers in the batch
    owners: Tensor  # of each edge: its bit's place in `bits`
    checks: Tensor


class _Batch:
    """Several words as one graph. Bits, edges and checks are numbered through all of them."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs, graphs, device = jobs, [graph for graph, _, _ in jobs], jobs[0][0].bits.device
        self._priors, self._extrinsic = (torch.cat([getattr(g, name) for g in graphs]).int() for name in _BELIEFS)
        self._messages, self._sums = torch.cat([g.messages for g in graphs]), torch.cat([r.sums for _, r, _ in jobs])
        self._syndrome = (self._sums < 0).int()
        first_bits = [0, *accumulate(len(each.priors) for each in graphs)]
        first_checks = [0, *accumulate(len(rate.sums) for _, rate, _ in jobs)]
        rows = [
            (
                first_bits[n],
                first_checks[n],
                len(graph.bits),
                len(rate.sums),
                graph.plan.gain,
                graph.plan.limit,
                *_lines(rate),
            )
            for n, (graph, rate, _) in enumerate(jobs)
        ]
        first_bit, first_check, bit_counts, check_counts, self._gains, self._limits, *lines = torch.tensor(
            rows, device=device
        ).T
        words, self._check_words = (
            _owners(bit_counts, sum(row[2] for row in rows)),
            _owners(check_counts, len(self._sums)),
        )
        self._words, self._bits = words, torch.cat([each.bits for each in graphs]) + first_bit[words]
        counts = torch.cat([each.starts[1:] for each in graphs]) - torch.cat([each.starts[:-1] for each in graphs])
        self._owners = _owners(counts.long(), len(self._messages))
        own = words[self._owners]
        self._checks = _checks(torch.cat([g.places for g in graphs]).long(), *(each[own] for each in lines))
        self._sums.index_add_(0, self._checks.add_(first_check[own]), self._messages)
        sizes = [[end - first for first, end in pairwise(each.layers)] for each in graphs]
        layer = _owners(torch.tensor(sizes, device=device).flatten(), len(words)) % (FIXED + 1)
        self._is_fixed, self._counted = layer == FIXED, (layer < BUSY_LAYERS) | (layer == WOKEN)
        self._layers = self._by_layer(layer, [sum(each) for each in zip(*sizes, strict=True)])
        self._nodes = self._by_width(graphs, first_bit)

    def run(self) -> list[Progress]:
        patience = [each for _, _, each in self._jobs]
        rows = [(each.progress, each.strikes, each.near, each.lowest, each.rounds) for each in patience]
        progress, most_strikes, near, lowest, most_rounds = torch.tensor(rows, device=self._sums.device).T
        checks = torch.zeros_like(near).index_add_(0, self._check_words, torch.ones_like(self._check_words))
        fewest, strikes, rounds, running = (
            torch.full_like(near, -1),
            torch.zeros_like(near),
            torch.zeros_like(near),
            checks > 0,
        )
        while True:
            for layer in patience[0].schedule:
                self._renew(running) if layer == SYMBOLS else self._update(self._layers[layer], running)
            errors, failing = self._measure()
            failing, rounds = torch.where(errors < near, failing, checks), rounds + running
            gains = (errors << 10 < lowest * (1024 - progress)) | (8 * failing < 7 * fewest)
            lowest, strikes = torch.where(gains, lowest.minimum(errors), lowest), (strikes + 1) * ~gains
            fewest = torch.where(fewest < 0, failing, fewest.minimum(failing))
            running = running & (failing > 0) & (rounds < most_rounds) & (strikes < most_strikes)
            *found, left = torch.stack([errors, failing, rounds, running]).tolist()
            if not any(left):
                self._hand_back()
                return list(map(Progress, *found))

    def _update(self, layer: _Layer, running: Tensor) -> None:
        if not len(layer.bits):
            return
        old, runs = self._messages[layer.edges], running[layer.words]
        heard = _to_bit(self._sums[layer.checks] - old)
        total = heard.new_zeros(len(layer.bits)).index_add_(0, layer.owners, heard)
        belief = total + self._priors[layer.bits]
        new = torch.where(runs[layer.owners], _by_llr("TO_CHECK", belief[layer.owners] - heard), old)
        self._extrinsic.index_copy_(0, layer.bits, torch.where(runs, total, self._extrinsic[layer.bits]))
        self._messages.index_copy_(0, layer.edges, new)
        self._sums.index_add_(0, layer.checks, new - old)

    def _renew(self, running: Tensor) -> None:
        for nodes, words in self._nodes:
            llrs = symbol_llrs(nodes, self._extrinsic[nodes.members]) * self._gains[words] >> GAIN_BITS
            llrs = torch.where(
                running[words], llrs.clamp(-self._limits[words], self._limits[words]).int(), self._priors[nodes.members]
            )
            self._priors.index_copy_(0, nodes.members.flatten(), llrs.flatten())

    def _measure(self) -> tuple[Tensor, Tensor]:
        """Count for each word its expected errors, and the checks that its hard decisions fail."""
        belief, none = self._priors[self._bits] + self._extrinsic[self._bits], torch.zeros_like(self._gains)
        errors = none.index_add(0, self._words, (_by_llr("ERRORS", belief) * self._counted).long())
        parities = self._syndrome.index_add(0, self._checks, ((belief < 0) | self._is_fixed).int()[self._owners])
        return errors, none.index_add(0, self._check_words, parities.long() & 1)

    def _by_layer(self, layer: Tensor, sizes: list[int]) -> list[_Layer]:
        order, of_edges = layer.argsort(stable=True), layer[self._owners]
        rank, firsts = order.argsort(), [0, *accumulate(sizes)]
        by_layer = of_edges.argsort(stable=True).split(torch.bincount(of_edges, minlength=FIXED + 1).tolist())
        return [
            _Layer(
                self._bits[own], self._words[own], numbers, rank[self._owners[numbers]] - first, self._checks[numbers]
            )
            for own, numbers, first in zip(order.split(sizes), by_layer, firsts, strict=False)
        ]

    @staticmethod
    def _by_width(graphs: Sequence[Graph], first_bit: Tensor) -> list[tuple[Blocks, Tensor]]:
        """Join the symbol nodes of each width. Returns them with the word of each block."""
        alike, found = defaultdict(list), []
        for word, graph in enumerate(graphs):
            for nodes in graph.nodes:
                if len(nodes.members):
                    alike[nodes.members.shape[1]].append((word, nodes))
        for own in alike.values():
            words = first_bit.new_tensor([word for word, each in own for _ in range(len(each.members))])[:, None, None]
            members = torch.cat([each.members for _, each in own]) + first_bit[words]
            found.append((Blocks(members, torch.cat([each.tables for _, each in own])), words))
        return found

    def _hand_back(self) -> None:
        graphs = [graph for graph, _, _ in self._jobs]
        joined = {"priors": self._priors.short(), "extrinsic": self._extrinsic.short(), "messages": self._messages}
        for name, values in joined.items():
            for graph, own in zip(graphs, values.split([len(getattr(g, name)) for g in graphs]), strict=True):
                setattr(graph, name, own)
        for graph, own in zip(graphs, self._sums.split([len(rate.sums) for _, rate, _ in self._jobs]), strict=True):
            graph.sums = own


def _owners(counts: Tensor, total: int) -> Tensor:
    return torch.repeat_interleave(counts, output_size=total)


def _lines(rate: Rate) -> tuple[int, int, int, int]:
    """List the checks of both lines, and for each the shift from places to nodes."""
    return rate.ordinary, rate.guards, shift_for(rate.ordinary), shift_for(rate.guards)


def _checks(places: Tensor, *lines: Tensor | int) -> Tensor:
    ordinary, guards, shift, guard_shift = lines
    is_guard = places < 0
    count, node = torch.where(is_guard, guards, ordinary), places.abs() >> torch.where(is_guard, guard_shift, shift)
    return (node >> (node >= 2 * count)) - count + is_guard * ordinary


def _degrees(code: int, bits: Tensor) -> Tensor:
    return torch.from_numpy(degrees_of(code)).to(bits.device)[kind_of(bits.long())]


def _to_bit(sums: Tensor) -> Tensor:
    return _look_up("TO_BIT", 2 * (sums & ~SIGN).clamp_(max=MOST_PHI) + (sums < 0))


def _by_llr(name: str, llrs: Tensor) -> Tensor:
    return _look_up(name, llrs.clamp(-CLIP, CLIP) + CLIP)


def _look_up(name: str, places: Tensor) -> Tensor:
    return _table(name, places.device).index_select(0, places.flatten()).view_as(places)


@cache
def _table(name: str, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        table = torch.from_numpy(getattr(units, name))
        return (table if table.is_floating_point() else table.int()).to(device)
