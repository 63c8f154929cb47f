import math
from dataclasses import replace

import pytest
import torch
from scenery import seeded

from dmvc_torch import DmvcError
from dmvc_torch.learning.hermite import HermiteSeries, ridge, ridges_and_steps
from dmvc_torch.sphere import Dictionary, matching_pursuit
from dmvc_torch.sphere.grid import integrate

SCALES = torch.tensor([[12.0, 8.0], [30.0, 16.0]], dtype=torch.float64)


def test_the_ridge_as_a_generator_gives_the_papers_atoms():
    plain, generated = Dictionary(SCALES), Dictionary.generated(ridge, SCALES)
    number = torch.randint(plain.forms * 24**2, (80,), generator=seeded())
    first, second = (each.atoms(number, 24).render(24) for each in (plain, generated))
    assert integrate(first * second).min() > 0.9999


def test_half_a_turn_keeps_a_ridge_and_negates_a_step():
    dictionary = ridges_and_steps(2)
    assert dictionary.odd() == [True, False]
    atoms = dictionary.atoms(torch.tensor([3, 19]) * 24**2 + 10 * 24 + 5, 24)
    turned = replace(atoms, orientation=atoms.orientation + math.pi)
    assert integrate(atoms.render(24) * turned.render(24)).tolist() == pytest.approx([-1, 1], abs=1e-4)


def test_a_series_starts_as_its_profiles():
    start = ridges_and_steps(3)
    again = Dictionary.generated(HermiteSeries(start.profiles), start.scales)
    assert torch.cosine_similarity(start.profiles.flatten(1), again.profiles.flatten(1)).min() > 0.9999


def test_the_gradient_in_a_generator_is_the_difference_quotient():
    picture = torch.randn(1, 16, 32, generator=seeded(), dtype=torch.float64)

    def error(pitch):
        dictionary = Dictionary.generated(lambda u, v: (pitch * u).cos() * (-(u**2) - v**2).exp(), SCALES, ())
        return integrate(matching_pursuit(picture, dictionary, 4).residual.square()).sum()

    assert torch.autograd.gradcheck(error, torch.tensor(2.0, dtype=torch.float64, requires_grad=True), atol=1e-4)


@pytest.mark.parametrize(
    ("generator", "cause"),
    [
        (lambda u: u, "takes two tensors"),
        (lambda u, v: 1.0, "returned float"),
        (lambda u, v: torch.stack([u] * 3), r"of 2 shape\(s\) returned \[3, 29, 29\]"),
    ],
)
def test_a_wrong_generator_is_refused(generator, cause):
    with pytest.raises(DmvcError, match=cause):
        Dictionary.generated(generator, SCALES)
