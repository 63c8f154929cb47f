"""Belief propagation for one word of which most bits are all but known, as in a picture.

Only the bits in doubt, the *core*, have messages and iterate. The others merely weaken their checks' parity, and hear
from the checks now and then. One that comes into doubt joins the core.
"""

import torch
from torch import Tensor

from dmvc_torch.ldpc.graph import Graph
from dmvc_torch.ldpc.propagation import leave_one_out, soft_bits


class Focus:
    """graph: at the full rate. llr: the side information, [bits]. sure: the LLR up to which a bit is in doubt."""

    def __init__(self, graph: Graph, llr: Tensor, sure: float) -> None:
        self._graph, self._sure = graph, sure
        self._edges, self._messages = graph.check.new_zeros(0), llr.new_zeros(0)
        self._all_messages = llr.new_zeros(len(graph.check))
        self.renew(llr, llr)

    def renew(self, llr: Tensor, belief: Tensor) -> None:
        """Take new side information, and the beliefs that it gives with `from_checks`."""
        in_doubt = torch.minimum(llr.abs(), belief * llr.sign()) < self._sure
        self._all_messages.scatter_(0, self._edges, self._messages)
        self._core, self._bits, self._edges = self._graph.restrict(in_doubt)
        self._messages = self._all_messages.index_select(0, self._edges)
        self.llr = llr.index_select(0, self._bits)  # of the core
        self._held = soft_bits(belief.index_fill(0, self._bits, torch.inf))
        self._held_parity = self._graph.reduce_by_check(torch.ones_like(llr), self._graph.to_edges(self._held), "prod")

    def shake(self, generator: torch.Generator) -> None:
        self._messages += torch.randn(len(self._messages), generator=generator).to(self._messages) / 4

    def iterate(self, merged: Tensor, parity: Tensor, iterations: int, damping: float) -> Tensor:
        """merged: for each full-rate check, the check that it is part of. Returns the beliefs of the core."""
        parity = parity.scatter_reduce(0, merged, self._held_parity, "prod")
        core = Graph(self._core.groups, merged.index_select(0, self._core.check))
        to_bits, to_checks = self._messages, torch.empty_like(self._messages)
        # Views made once, since for a short word making them costs more than the arithmetic.
        degrees = list(zip(core.split_bits(self.llr), *map(core.split_edges, (to_bits, to_checks)), strict=True))
        for _ in range(iterations):
            for llr, incoming, outgoing in degrees:
                torch.sub(incoming.sum(0).add_(llr), incoming, out=outgoing)
            soft = soft_bits(to_checks)
            self._product = core.reduce_by_check(parity, soft, "prod")
            to_bits.lerp_(leave_one_out(core, self._product, soft), 1 - damping)
        self._merged = merged
        return self.llr + core.sum_by_bit(to_bits)

    def from_checks(self) -> Tensor:
        """After `iterate`: the sum of each bit's messages. A sure bit takes only its sign out of a check's product."""
        by_check = torch.logit((1 + self._product) / 2, torch.finfo(self._product.dtype).eps)
        on_edges = by_check.index_select(0, self._merged).index_select(0, self._graph.check)
        total = self._graph.sum_by_bit(on_edges).mul_(self._held.sign())
        return total.scatter_(0, self._bits, self._core.sum_by_bit(self._messages))
