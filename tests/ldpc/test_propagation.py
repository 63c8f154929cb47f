import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scenery import seeded

from dmvc_torch.ldpc.active_graph import ActiveGraph, MergedChecks
from dmvc_torch.ldpc.graph import Graph
from dmvc_torch.ldpc.propagation import update_bits, update_checks

# Bits 0-4 have one check and bits 5-7 two; the checks form a chain, and the last has degree 1.
TREE = Graph(((1, 5), (2, 3)), torch.tensor([0, 0, 1, 2, 2, 0, 1, 2, 1, 2, 3]))
MEMBERS = ([0, 1, 5], [2, 5, 6], [3, 4, 6, 7], [7])
SYNDROME = torch.tensor([1, 0, 1, 1])
LLR = 2 * torch.randn(8, generator=seeded(), dtype=torch.float64)


def enumerated_marginals():
    words = torch.tensor(list(itertools.product((0, 1), repeat=8)))
    valid = torch.stack([words[:, bits].sum(1) % 2 for bits in MEMBERS], dim=1).eq(SYNDROME).all(1)
    weight = (-words.double() @ LLR).exp() * valid
    return weight @ words.double() / weight.sum()


def tree_member():
    bits, messages = TREE.split_bits(torch.arange(8)), TREE.split_edges(LLR.new_zeros(11))
    return SimpleNamespace(length=8, bits=bits, checks=TREE.split_edges(TREE.check), messages=messages)


def test_beliefs_on_a_tree_equal_the_enumerated_marginals():
    to_bits = torch.zeros(11, dtype=torch.float64)
    for _ in range(5):
        to_checks = update_bits(TREE, LLR + TREE.sum_by_bit(to_bits), to_bits)
        to_bits = update_checks(TREE, to_checks, 1 - 2 * SYNDROME.double())
    torch.testing.assert_close((-LLR - TREE.sum_by_bit(to_bits)).sigmoid(), enumerated_marginals(), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("active_below", "tolerance"), [(1000.0, 1e-8), (2.5, 0.04)])
def test_freezing_certain_bits_keeps_the_marginals(active_below, tolerance):
    """Two copies of the tree side by side, of which the second takes fewer iterations."""
    active, llr = ActiveGraph([tree_member(), tree_member()]), LLR.repeat(2)
    active.set_rates([MergedChecks(np.array([0, 1, 2, 7]), SYNDROME.numpy())] * 2)
    belief = llr
    for _ in range(8):
        active.renew(llr, belief, [active_below, active_below])
        active.iterate([3, 2], damping=0)
        belief = llr + active.from_checks()
    assert (len(active._bits) < 16) == (active_below < 1000)
    torch.testing.assert_close((-belief).sigmoid(), enumerated_marginals().repeat(2), atol=tolerance, rtol=0)
