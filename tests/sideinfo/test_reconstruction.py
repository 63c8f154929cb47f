import pytest
import torch

from dmvc_torch.sideinfo.reconstruction import RECONSTRUCTIONS, multi_disparity, nearest_neighbour, one_disparity


def tensors(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def integrated(lower, upper, candidate, scale, weight):
    x = torch.linspace(lower, upper, 200_001, dtype=torch.float64)
    density = (weight / (2 * scale) * (-(x[:, None] - candidate).abs() / scale).exp()).sum(1)
    return torch.trapezoid(x * density, x) / torch.trapezoid(density, x)


@pytest.mark.parametrize("candidates", [(10.0, 21.0), (-5.0, 12.0), (-30.0, 60.0), (8.0, 24.0), (90.0, 70.0)])
def test_eq_6_equals_numerical_integration(candidates):
    arguments = tensors(8, 24, candidates, (2.0, 7.0), (0.7, 0.2))
    torch.testing.assert_close(multi_disparity(*arguments), integrated(*arguments), atol=1e-6, rtol=0)


def test_the_simpler_methods_use_the_blended_candidate_of_eq_5():
    arguments = tensors(8, 24, (4.0, 24.0), (3.0, 3.0), (0.3, 0.1))
    assert float(nearest_neighbour(*arguments)) == pytest.approx(9)
    torch.testing.assert_close(one_disparity(*arguments), integrated(*tensors(8, 24, [9.0], [3.0], [1.0])))


@pytest.mark.parametrize("method", RECONSTRUCTIONS.values())
def test_results_stay_in_the_bin_far_out_in_the_tails_and_have_gradients(method):
    assert 8 <= method(*(each.float() for each in tensors(8, 24, (-2e3, 3e3), (0.01, 0.02), (1.0, 0.0)))) <= 24
    assert torch.autograd.gradcheck(
        method, [each.requires_grad_() for each in tensors(8, 24, (5, 19), (2, 7), (0.6, 0.4))]
    )
