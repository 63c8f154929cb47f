"""The secondary transform of tiles, in numpy and as tensor code."""

import numpy as np
import pytest
import torch
from scenery import seeded

from dmvc_torch.transform import secondary
from dmvc_torch.transform.tiling import Tiling, mode_costs

DETAILS = 40 * torch.randn(1, 9, 19, 26, generator=seeded())
TILING = Tiling(torch.randint(4, (1, 3, 2, 3), generator=seeded()), 8)


@pytest.mark.parametrize("inverse", [False, True])
def test_both_versions_give_the_same_bits_and_leave_the_border_alone(inverse):
    secondary.transform(own := DETAILS.view(3, 3, 19, 26).numpy().copy(), TILING.modes[0].numpy(), 8, inverse)
    found = (TILING.spatial if inverse else TILING.coded)(DETAILS, exact=True)
    assert np.array_equal(found.view(own.shape), own) and not torch.equal(found, DETAILS)
    assert torch.equal(found[..., 16:, :], DETAILS[..., 16:, :]) and torch.equal(found[..., 24:], DETAILS[..., 24:])


def test_it_is_orthonormal_and_its_gradient_is_its_inverse():
    coded = TILING.coded(given := DETAILS.clone().requires_grad_(), exact=True)
    assert coded.norm().item() == pytest.approx(DETAILS.norm().item(), rel=1e-4)
    torch.testing.assert_close(torch.autograd.grad(coded, given, coded.detach())[0], DETAILS, atol=0.04, rtol=0)


def test_a_line_gets_the_mode_along_it_a_wave_both_and_a_point_none():
    luma, place = torch.zeros(1, 3, 8, 32), torch.arange(8) + 0.5
    luma[..., 3, :8], luma[..., 11], luma[..., 2, 26] = 5, 5, 20
    luma[..., 16:24] = 5 * (place * torch.pi / 4).cos() * (place[:, None] * torch.pi / 2).cos()
    assert secondary.choose(luma[0].numpy(), 8, 6)[0, 0].tolist() == [1, 2, 3, 0]
    assert (
        Tiling.chosen(luma, 8, 6).modes[0, 0, 0].tolist()
        == mode_costs(luma, 8)[0, 0, 0].argmin(1).tolist()
        == [1, 2, 3, 0]
    )


def test_frequencies_count_along_the_transformed_axes_and_variances_are_their_means():
    tiling = Tiling(torch.tensor([1, 2, 0]).view(1, 3, 1, 1), 2)
    variances = torch.tensor([[1.0, 3], [5, 7]]).expand(1, 3, 2, 2)
    assert tiling.frequencies(variances).flatten(3).tolist() == [
        [[[1, 2, 1, 2], [0] * 4, [0] * 4], [[0] * 4, [1, 1, 2, 2], [0] * 4]]
    ]
    assert tiling.averaged(variances).flatten(2).tolist() == [[[2, 2, 6, 6], [3, 5, 3, 5], [1, 3, 5, 7]]]
