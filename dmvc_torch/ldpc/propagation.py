"""Belief propagation on syndromes. Messages are log P(0)/P(1); shapes are those of `Graph`.

A check's syndrome bit enters as its *parity*, P(0) - P(1): +1 or -1 when it is known, and in between when bits
outside the graph take part in the check.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from dmvc_torch.ldpc.graph import Graph

CheckUpdate = Callable[[Graph, Tensor, Tensor], Tensor]

# Keeps the division in `leave_one_out` defined at an LLR of 0. No value of 2 sigmoid(x) - 1 cancels it.
NEVER_ZERO = 1e-11


def update_bits(graph: Graph, belief: Tensor, to_bits: Tensor) -> Tensor:
    """What each bit tells each of its checks: its belief [bits, ...] less that check's own message [edges, ...]."""
    return graph.to_edges(belief).sub_(to_bits)


def update_checks(graph: Graph, to_checks: Tensor, parity: Tensor) -> Tensor:
    """The sum-product rule: 2 atanh(parity * product of tanh(message / 2) over the check's other edges).

    Overwrites `to_checks`.
    """
    dtype = to_checks.dtype
    if to_checks.requires_grad:  # the gradient of the division cancels badly in single precision near an LLR of 0
        to_checks, parity = to_checks.double(), parity.double()
    soft = soft_bits(to_checks)
    return leave_one_out(graph, graph.reduce_by_check(parity, soft, "prod"), soft).to(dtype)


def soft_bits(llr: Tensor) -> Tensor:
    """tanh(llr / 2), by the sigmoid, which is several times faster on a CPU. Overwrites its argument."""
    probability = llr.sigmoid_()
    return torch.add(llr.new_full((), -1), probability, alpha=2, out=_reusable(probability)).add_(NEVER_ZERO)


def leave_one_out(graph: Graph, product: Tensor, soft: Tensor) -> Tensor:
    """2 atanh(product / soft bit), finite even at a check of degree 1."""
    on_edges = (product / 2).index_select(0, graph.check)
    probability = torch.addcdiv(product.new_full((), 0.5), on_edges, soft, out=_reusable(on_edges))
    return torch.logit(probability, torch.finfo(product.dtype).eps, out=_reusable(probability))


def _reusable(values: Tensor) -> Tensor | None:
    """Return the tensor as an `out` argument, unless autograd needs it. That halves the time of an iteration."""
    return None if values.requires_grad else values
