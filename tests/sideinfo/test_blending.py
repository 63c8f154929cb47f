import torch
from scenery import seeded

from dmvc_torch.sideinfo.blending import Blender, fit_scale

SCALE = torch.tensor([0.4, 1.5], dtype=torch.float64)


def random(*shape, seed=0):
    return torch.rand(*shape, generator=seeded(seed), dtype=torch.float64)


def noise_model(candidates, levels):
    """[bands, candidates, blocks, levels], straight from the distribution function."""
    laplace = torch.distributions.Laplace(candidates[..., None], SCALE.view(-1, 1, 1, 1))
    index = torch.arange(levels).double() - levels // 2
    return laplace.cdf(index + 0.5) - laplace.cdf(index - 0.5)


def test_blend_and_evidence_equal_the_direct_sums_of_eq_4_and_3():
    candidates, weight, likelihood = 6 * random(2, 5, 7) - 3, random(2, 5, 7, seed=1), random(2, 7, 8, seed=2)
    blender, noise = Blender(candidates, 8, fineness=64), noise_model(candidates, 8)
    torch.testing.assert_close(blender.blend(weight, SCALE), (weight[..., None] * noise).sum(1), atol=3e-4, rtol=0)
    torch.testing.assert_close(
        blender.evidence(likelihood, SCALE), (likelihood[:, None] * noise).sum(-1), atol=3e-4, rtol=0
    )


def test_gradients_through_blending():
    inputs = [each.requires_grad_() for each in (4 * random(2, 3, 2) - 2, random(2, 3, 2, seed=1), SCALE.clone())]
    likelihood = random(2, 2, 4, seed=2)
    assert torch.autograd.gradcheck(lambda c, weight, scale: Blender(c, 4).blend(weight, scale), inputs)
    assert torch.autograd.gradcheck(lambda c, _, scale: Blender(c, 4).evidence(likelihood, scale), inputs)


def test_the_fitted_scale_is_the_one_that_made_the_noise():
    candidates = 10 * random(2, 1, 5000) - 5
    noise = torch.distributions.Laplace(0, SCALE[:, None]).icdf(random(2, 5000, seed=1))
    likelihood = torch.nn.functional.one_hot((candidates[:, 0] + noise).round().long() + 32, 64).double()
    blender, weight, guess = Blender(candidates, 64), torch.ones_like(candidates), torch.full_like(SCALE, 3)
    mean = (blender.blend(weight, guess) * likelihood).sum(-1, keepdim=True)
    fitted = fit_scale(blender.count_distances(weight, likelihood / mean, guess), 4, guess, deviation=1.0)
    torch.testing.assert_close(fitted, SCALE, rtol=0.1, atol=0)
