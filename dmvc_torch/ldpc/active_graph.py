"""Belief propagation for words of which most bits are nearly certain, as in a picture.

The words' Tanner graphs lie side by side as one graph, so words of any lengths, codes and rates share every operation.
Only the uncertain bits, the *active* ones, exchange messages in each iteration. The others are *frozen*: they enter
their checks with a fixed belief, and get a message once per round. A frozen bit that becomes uncertain turns active.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.graph import Graph, join
from dmvc_torch.ldpc.propagation import leave_one_out, soft_bits


class WordState:
    """One word's Tanner graph and check-to-bit messages on a device, by degree. It outlasts an `ActiveGraph`."""

    def __init__(self, code: LDPCA, like: Tensor) -> None:
        graph = code._graph(code.length, like.device)
        self.length, self.cuts = code.length, code.cuts.numpy(force=True)
        self.bits = graph.split_bits(code.bit_order.to(like.device, torch.int64))  # their places in the word
        self.checks = graph.split_edges(graph.check)
        self.messages = graph.split_edges(like.new_zeros(len(graph.check)))

    def forget(self, generator: torch.Generator | None) -> None:
        """Reset the messages to 0 or, with a generator, to small random values."""
        for part in self.messages:
            part.zero_() if generator is None else part.copy_(torch.randn(part.shape, generator=generator) / 4)


@dataclass(frozen=True)
class MergedChecks:
    """The checks and the syndrome that a prefix of a word's parity defines."""

    ends: NDArray[np.integer]  # the last full-rate check of each
    syndrome: NDArray[np.integer]

    @classmethod
    def of(cls, cuts: NDArray[np.integer], sent: Bits) -> "MergedChecks":
        ends = np.sort(cuts[: len(sent)] << 1 | sent)
        return cls(ends >> 1, (ends ^ np.concatenate([[0], ends[:-1]])) & 1)


class ActiveGraph:
    """The graphs of several words as one. Values on bits are [bits]: the words in turn, each in its own order."""

    def __init__(self, states: Sequence[WordState]) -> None:
        self.states = states
        self._firsts = [0, *itertools.accumulate(state.length for state in states)]
        by_degree = defaultdict(list)
        for number, state in enumerate(states):
            for part, checks in enumerate(state.checks):
                by_degree[len(checks)].append((number, part))
        degrees = [by_degree[degree] for degree in sorted(by_degree)]
        counts = [[len(states[number].bits[part]) for number, part in parts] for parts in degrees]
        self._messages = join([join([states[n].messages[p] for n, p in parts], 1).flatten() for parts in degrees])

        device, order = self._messages.device, [*itertools.chain(*degrees)]
        runs = [[n for n, _ in order], [self._firsts[n] for n, _ in order], [*itertools.chain(*counts)]]
        owners, firsts, lengths = torch.tensor(runs, device="cpu").to(device)
        run = torch.repeat_interleave(lengths, output_size=self._firsts[-1])
        self._owner, first = owners.index_select(0, run), firsts.index_select(0, run)
        self._bit_order = join([states[number].bits[part] for number, part in order]) + first
        self._word_order = torch.empty_like(run).scatter_(0, self._bit_order, torch.arange(len(run), device=device))
        checks = run.new_empty(len(self._messages))
        self._graph = graph = Graph(tuple(zip(sorted(by_degree), map(sum, counts), strict=True)), checks)
        tables = zip(graph.split_edges(checks), graph.split_edges(self._messages), graph.split_bits(first), strict=True)
        for parts, sizes, (its_checks, its_messages, offset) in zip(degrees, counts, tables, strict=True):
            torch.cat([states[number].checks[part] for number, part in parts], 1, out=its_checks).add_(offset)
            for (number, part), view in zip(parts, its_messages.split(sizes, 1), strict=True):
                states[number].messages[part] = view

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Split values [bits] into a view for each word."""
        return values.split([state.length for state in self.states])

    def renew(self, llr: Tensor, belief: Tensor, active_below: Sequence[float | None]) -> None:
        """Choose the active bits anew, from the side information's LLRs and the current beliefs.

        active_below: for each word, the LLR up to which a bit is active, or None if the word sits this round out.
        """
        limits = torch.tensor(
            [-np.inf if each is None else each for each in active_below], dtype=llr.dtype, device="cpu"
        )
        llr, belief = llr.index_select(0, self._bit_order), belief.index_select(0, self._bit_order)
        limit = limits.to(llr.device) if len(active_below) == 1 else limits.to(llr.device).index_select(0, self._owner)
        self._subgraph, self._bits, self._edges = self._graph.restrict(
            torch.minimum(llr.abs(), belief * llr.sign()) < limit
        )
        self._to_bits = self._messages.index_select(0, self._edges)
        self._llr, self._active_owner = llr.index_select(0, self._bits), self._owner.index_select(0, self._bits)
        self._frozen = soft_bits(belief.index_fill_(0, self._bits, torch.inf))
        self._frozen_parity = self._graph.reduce_by_check(
            torch.ones_like(llr), self._graph.to_edges(self._frozen), "prod"
        )

    def set_rates(self, rates: Sequence[MergedChecks | None]) -> None:
        """Set each word's checks and syndrome; None for a word that sits this round out."""
        pairs = zip(rates, self.states, strict=True)
        given = [rate or MergedChecks(np.array([state.length - 1]), np.zeros(1, np.uint8)) for rate, state in pairs]
        rows = [
            np.concatenate([rate.ends + first + 1 for rate, first in zip(given, self._firsts, strict=False)]),
            np.concatenate([rate.syndrome for rate in given]),
            np.arange(len(given)).repeat([len(rate.ends) for rate in given]),
        ]
        starts, syndrome, self._check_owner = torch.from_numpy(np.stack(rows).astype(np.int64)).to(self._owner.device)
        self._merged = starts.new_zeros(self._firsts[-1] + 1).index_fill_(0, starts, 1)[:-1].cumsum(0)
        self._parity = 1 - 2 * syndrome.to(self._messages.dtype)

    def iterate(self, iterations: Sequence[int], damping: float) -> Tensor:
        """Run each word's number of flooding iterations on its active bits, without waiting for the device.

        Returns the expected numbers of wrong active bits, [2, words]: by the beliefs, and by the LLRs alone.
        """
        parity = self._parity.scatter_reduce(0, self._merged, self._frozen_parity, "prod")
        subgraph = Graph(self._subgraph.groups, self._merged.index_select(0, self._subgraph.check))
        to_bits, to_checks = self._to_bits, torch.empty_like(self._to_bits)
        # Views made once, since for a short word making them costs more than the arithmetic.
        degrees = list(
            zip(subgraph.split_bits(self._llr), *map(subgraph.split_edges, (to_bits, to_checks)), strict=True)
        )
        earlier = {}
        for done in range(1, max(iterations) + 1):
            for llr, incoming, outgoing in degrees:
                torch.sub(incoming.sum(0).add_(llr), incoming, out=outgoing)
            soft = soft_bits(to_checks)
            self._product = subgraph.reduce_by_check(parity, soft, "prod")
            to_bits.lerp_(leave_one_out(subgraph, self._product, soft), 1 - damping)
            if done in iterations and done < max(iterations):
                earlier[done] = to_bits.clone(), self._product
        for done, (messages, product) in earlier.items():  # a word goes as far as it would alone
            ended = torch.tensor([each == done for each in iterations], dtype=product.dtype, device="cpu")
            ended = ended.to(product.device).index_select(0, self._check_owner)
            to_bits.lerp_(messages, ended.index_select(0, subgraph.check))
            self._product = self._product.lerp(product, ended)
        self._messages.scatter_(0, self._edges, to_bits)
        self._extrinsic = subgraph.sum_by_bit(to_bits)
        wrong = error_probability(torch.stack([self._llr + self._extrinsic, self._llr]))
        return wrong.new_zeros(2, len(self.states)).scatter_add_(1, self._active_owner.expand(2, -1), wrong)

    def from_checks(self) -> Tensor:
        """Sum the checks' messages to each bit, after `iterate`.

        A frozen bit's factor in a check's product is nearly ±1, so only its sign is divided out.
        """
        by_check = torch.logit((1 + self._product) / 2, torch.finfo(self._product.dtype).eps)
        on_edges = by_check.index_select(0, self._merged).index_select(0, self._graph.check)
        total = self._graph.sum_by_bit(on_edges).mul_(self._frozen.sign())
        return total.scatter_(0, self._bits, self._extrinsic).index_select(0, self._word_order)


def error_probability(llr: Tensor) -> Tensor:
    """Compute the probability that the hard decision on each LLR is wrong."""
    return llr.abs().neg_().sigmoid_()
