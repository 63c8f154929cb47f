"""The order in which belief propagation updates its checks, in differentiable tensor code."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dmvc_torch.ldpc.graph import Graph
from dmvc_torch.ldpc.propagation import CheckUpdate, update_bits

SCHEDULES = ("flooding", "layered")
_MOST_LAYERS = 8  # sixteen save another 4% of the iterations


def cell_shift(length: int, m: int) -> int:
    """Find the largest s for which no check of m parity bits divides a run of 2**s full-rate checks."""
    return max((s for s in range((length - 1).bit_length() + 1) if -(-length >> s) >= m), default=0)


def layer_shift(length: int, m: int) -> int:
    """Find s for layers of 2**s full-rate checks, none of which divides a check of m parity bits."""
    return max(cell_shift(length, m) + 1, ((length - 1) // _MOST_LAYERS).bit_length())


@dataclass(frozen=True)
class Schedule:
    """Flooding updates all checks at once. With `layer`, [edges], they go layer by layer."""

    graph: Graph
    check_update: CheckUpdate
    layer: Tensor | None = None

    def iterate(self, llr: Tensor, syndrome: Tensor, to_bits: Tensor, iterations: int) -> Tensor:
        """Renew the messages [edges, ...] from LLRs [bits, ...] and the syndrome [checks, ...]."""
        graph, parity = self.graph, 1 - 2 * syndrome.to(llr.dtype)
        for _ in range(iterations):
            belief = llr + graph.sum_by_bit(to_bits)
            if self.layer is None:
                to_bits = self.check_update(graph, update_bits(graph, belief, to_bits), parity)
                continue
            for edges, bits, checks in self._layers:
                old = to_bits.index_select(0, edges)
                new = self.check_update(checks, belief.index_select(0, bits) - old, parity)
                belief, to_bits = belief.index_add(0, bits, new - old), to_bits.index_copy(0, edges, new)
        return to_bits

    def iterate_until_satisfied(self, llr: Tensor, syndrome: Tensor, to_bits: Tensor, iterations: int) -> Tensor:
        """Do as `iterate` does, where a word leaves the batch once it has its syndrome."""
        shape = to_bits.shape
        llr, syndrome, to_bits = (values.view(len(values), -1) for values in (llr, syndrome, to_bits))
        words = torch.arange(llr.shape[1], device=llr.device)
        finished_words, finished = [], []
        for _ in range(iterations):
            done = satisfied(self.graph, llr + self.graph.sum_by_bit(to_bits), syndrome)
            if done.all():
                break
            if done.any():
                finished_words.append(words[done])
                finished.append(to_bits[:, done])
                words, llr, syndrome, to_bits = (values[..., ~done] for values in (words, llr, syndrome, to_bits))
            to_bits = self.iterate(llr, syndrome, to_bits, 1)
        return torch.cat([*finished, to_bits], dim=1)[:, torch.cat([*finished_words, words]).argsort()].reshape(shape)

    @cached_property
    def _layers(self) -> list[tuple[Tensor, Tensor, Graph]]:
        assert self.layer is not None
        bit = self.graph.to_edges(torch.arange(sum(count for _, count in self.graph.groups), device=self.layer.device))
        by_layer = ((self.layer == layer).nonzero()[:, 0] for layer in range(_MOST_LAYERS))
        return [(edges, bit[edges], Graph((), self.graph.check[edges])) for edges in by_layer]


def satisfied(graph: Graph, belief: Tensor, syndrome: Tensor) -> Tensor:
    """Tell for each word whether its hard decisions have the syndrome."""
    ones = graph.to_edges((belief < 0).to(belief.dtype))  # sums of floats have the faster batched kernel
    return (graph.reduce_by_check(syndrome.to(belief.dtype), ones, "sum") % 2 == 0).all(0)
