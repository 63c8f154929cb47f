import math

import torch
from scenery import seeded

from dmvc_torch.ldpc import bits_to_symbol, gray_bits, gray_levels, symbol_to_bits


def test_the_gray_map_is_the_papers():
    bits = gray_bits(torch.arange(8), 3)
    assert ["".join(map(str, row)) for row in bits.tolist()] == ["000", "001", "011", "010", "110", "111", "101", "100"]
    assert gray_levels(bits).tolist() == list(range(8))


def test_messages_equal_the_sums_of_section_2_2():
    side_information = torch.rand(8, generator=seeded(), dtype=torch.float64)
    llr = torch.tensor([0.7, -2.0, 1.3], dtype=torch.float64)
    bits = gray_bits(torch.arange(8), 3)
    factors = torch.where(bits == 1, (-llr).sigmoid(), llr.sigmoid())
    for plane, message in enumerate(symbol_to_bits(side_information, llr)):
        others = side_information * factors.prod(1) / factors[:, plane]
        torch.testing.assert_close(
            message, (others[bits[:, plane] == 0].sum() / others[bits[:, plane] == 1].sum()).log()
        )
    torch.testing.assert_close(bits_to_symbol(llr), factors.prod(1) / factors.prod(1).max())


def test_gradients_through_symbol_nodes():
    side_information = torch.rand(3, 8, generator=seeded(), dtype=torch.float64, requires_grad=True)
    llr = torch.randn(3, 3, generator=seeded(), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(symbol_to_bits, (side_information, llr))
    assert torch.autograd.gradcheck(bits_to_symbol, llr)


def test_no_nan_when_certain_bits_contradict_certain_side_information():
    llr = torch.tensor([[math.inf, -math.inf, 0.0], [0.0, 0.0, 0.0]])
    assert symbol_to_bits(torch.eye(8)[[7, 0]], llr).isfinite().all()
