"""Belief propagation for words of which most bits are all but known, as in a picture.

The words' graphs lie side by side as one graph, so words of any lengths, codes and rates share every operation.
Only the bits in doubt, the *core*, have messages and iterate. The others merely weaken their checks' parity, and hear
from the checks now and then. One that comes into doubt joins the core.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Bits
from dmvc_torch.ldpc.graph import Graph, join
from dmvc_torch.ldpc.propagation import leave_one_out, soft_bits


class Member:
    """One word's graph and messages on a device, by degree. They outlast a `Focus`."""

    def __init__(self, code: LDPCA, like: Tensor) -> None:
        graph = code._graph(code.length, like.device)
        self.length, self.cuts = code.length, code.cuts.numpy(force=True)
        self.bits = graph.split_bits(code.bit_order.to(like.device, torch.int64))  # their places in the word
        self.checks = graph.split_edges(graph.check)
        self.messages = graph.split_edges(like.new_zeros(len(graph.check)))

    def forget(self, generator: torch.Generator | None) -> None:
        """With a generator, the messages start small and random."""
        for part in self.messages:
            part.zero_() if generator is None else part.copy_(torch.randn(part.shape, generator=generator) / 4)


@dataclass(frozen=True)
class Rate:
    """A prefix of a word's parity, as merged checks."""

    ends: NDArray[np.integer]  # the last full-rate check of each
    syndrome: NDArray[np.integer]

    @classmethod
    def of(cls, member: Member, sent: Bits) -> "Rate":
        ends = np.sort(member.cuts[: len(sent)] << 1 | sent)
        return cls(ends >> 1, (ends ^ np.concatenate([[0], ends[:-1]])) & 1)


class Focus:
    """Values on bits come and go as [bits]: each member's in the order of its word, one member after the other."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self._firsts = [0, *itertools.accumulate(member.length for member in members)]
        by_degree = defaultdict(list)
        for number, member in enumerate(members):
            for part, checks in enumerate(member.checks):
                by_degree[len(checks)].append((number, part))
        degrees = [by_degree[degree] for degree in sorted(by_degree)]
        counts = [[len(members[number].bits[part]) for number, part in parts] for parts in degrees]
        self._messages = join([join([members[n].messages[p] for n, p in parts], 1).flatten() for parts in degrees])

        device, order = self._messages.device, [*itertools.chain(*degrees)]
        runs = [[n for n, _ in order], [self._firsts[n] for n, _ in order], [*itertools.chain(*counts)]]
        owners, firsts, lengths = torch.tensor(runs, device="cpu").to(device)
        run = torch.repeat_interleave(lengths, output_size=self._firsts[-1])
        self._owner, first = owners.index_select(0, run), firsts.index_select(0, run)
        self._bit_order = join([members[number].bits[part] for number, part in order]) + first
        self._word_order = torch.empty_like(run).scatter_(0, self._bit_order, torch.arange(len(run), device=device))
        checks = run.new_empty(len(self._messages))
        self._graph = graph = Graph(tuple(zip(sorted(by_degree), map(sum, counts), strict=True)), checks)
        tables = zip(graph.split_edges(checks), graph.split_edges(self._messages), graph.split_bits(first), strict=True)
        for parts, sizes, (its_checks, its_messages, offset) in zip(degrees, counts, tables, strict=True):
            torch.cat([members[number].checks[part] for number, part in parts], 1, out=its_checks).add_(offset)
            for (number, part), view in zip(parts, its_messages.split(sizes, 1), strict=True):
                members[number].messages[part] = view

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """[bits] as a view for each member."""
        return values.split([member.length for member in self.members])

    def renew(self, llr: Tensor, belief: Tensor, sure: Sequence[float | None]) -> None:
        """Take the side information, and the beliefs that it gives with `from_checks`.

        sure: for each member, the LLR up to which a bit is in doubt, or None if it rests.
        """
        limits = torch.tensor([-np.inf if each is None else each for each in sure], dtype=llr.dtype, device="cpu")
        llr, belief = llr.index_select(0, self._bit_order), belief.index_select(0, self._bit_order)
        limit = limits.to(llr.device) if len(sure) == 1 else limits.to(llr.device).index_select(0, self._owner)
        self._core, self._bits, self._edges = self._graph.restrict(
            torch.minimum(llr.abs(), belief * llr.sign()) < limit
        )
        self._to_bits = self._messages.index_select(0, self._edges)
        self._llr, self._core_owner = llr.index_select(0, self._bits), self._owner.index_select(0, self._bits)
        self._held = soft_bits(belief.index_fill_(0, self._bits, torch.inf))
        self._held_parity = self._graph.reduce_by_check(torch.ones_like(llr), self._graph.to_edges(self._held), "prod")

    def set_rates(self, rates: Sequence[Rate | None]) -> None:
        """For each member, or None if it rests."""
        pairs = zip(rates, self.members, strict=True)
        given = [rate or Rate(np.array([member.length - 1]), np.zeros(1, np.uint8)) for rate, member in pairs]
        rows = [
            np.concatenate([rate.ends + first + 1 for rate, first in zip(given, self._firsts, strict=False)]),
            np.concatenate([rate.syndrome for rate in given]),
            np.arange(len(given)).repeat([len(rate.ends) for rate in given]),
        ]
        starts, syndrome, self._check_owner = torch.from_numpy(np.stack(rows).astype(np.int64)).to(self._owner.device)
        self._merged = starts.new_zeros(self._firsts[-1] + 1).index_fill_(0, starts, 1)[:-1].cumsum(0)
        self._parity = 1 - 2 * syndrome.to(self._messages.dtype)

    def iterate(self, iterations: Sequence[int], damping: float) -> Tensor:
        """iterations: for each member, or 0 if it rests.

        Returns the expected numbers of wrong bits in each one's core, [2, members]: by its beliefs, and by its side
        information alone. Nothing here waits for the device.
        """
        parity = self._parity.scatter_reduce(0, self._merged, self._held_parity, "prod")
        core = Graph(self._core.groups, self._merged.index_select(0, self._core.check))
        to_bits, to_checks = self._to_bits, torch.empty_like(self._to_bits)
        # Views made once, since for a short word making them costs more than the arithmetic.
        degrees = list(zip(core.split_bits(self._llr), *map(core.split_edges, (to_bits, to_checks)), strict=True))
        earlier = {}
        for done in range(1, max(iterations) + 1):
            for llr, incoming, outgoing in degrees:
                torch.sub(incoming.sum(0).add_(llr), incoming, out=outgoing)
            soft = soft_bits(to_checks)
            self._product = core.reduce_by_check(parity, soft, "prod")
            to_bits.lerp_(leave_one_out(core, self._product, soft), 1 - damping)
            if done in iterations and done < max(iterations):
                earlier[done] = to_bits.clone(), self._product
        for done, (messages, product) in earlier.items():  # a word goes as far as it would alone
            ended = torch.tensor([each == done for each in iterations], dtype=product.dtype, device="cpu")
            ended = ended.to(product.device).index_select(0, self._check_owner)
            to_bits.lerp_(messages, ended.index_select(0, core.check))
            self._product = self._product.lerp(product, ended)
        self._messages.scatter_(0, self._edges, to_bits)
        self._said = core.sum_by_bit(to_bits)
        wrong = error_probability(torch.stack([self._llr + self._said, self._llr]))
        return wrong.new_zeros(2, len(self.members)).scatter_add_(1, self._core_owner.expand(2, -1), wrong)

    def from_checks(self) -> Tensor:
        """After `iterate`: the sum of each bit's messages. A sure bit takes only its sign out of a check's product."""
        by_check = torch.logit((1 + self._product) / 2, torch.finfo(self._product.dtype).eps)
        on_edges = by_check.index_select(0, self._merged).index_select(0, self._graph.check)
        total = self._graph.sum_by_bit(on_edges).mul_(self._held.sign())
        return total.scatter_(0, self._bits, self._said).index_select(0, self._word_order)


def error_probability(llr: Tensor) -> Tensor:
    """Of the hard decisions."""
    return llr.abs().neg_().sigmoid_()
