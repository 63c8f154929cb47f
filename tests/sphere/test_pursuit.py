import math

import pytest
import torch
from scenery import seeded, texture
from slow_pursuit import dense_dictionary, slow_pursuit

from dmvc_torch import DmvcError
from dmvc_torch.sphere import Dictionary, area_weights, matching_pursuit
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.grid import integrate

DICTIONARY = Dictionary(torch.tensor([[12.0, 8.0], [40.0, 16.0]]), gaussians=(4.0, 20.0))


def picture(rows, channels=1, seed=0):
    return texture(rows, 2 * rows, channels, seed) - 128.0


@pytest.mark.parametrize("rows", [16, 19])
def test_the_fft_gives_every_inner_product(rows):
    pictures = torch.randn(2, rows, 2 * rows, generator=seeded()).mT.contiguous().mT
    expected = (pictures * area_weights(rows)).flatten(1) @ dense_dictionary(DICTIONARY, rows).T
    assert (Correlator(DICTIONARY, rows)(pictures).flatten(1) - expected).abs().max() < 2e-3 * expected.std()


def test_the_fft_is_right_on_the_full_grid():
    dictionary, noise = Dictionary.uniform(), torch.randn(128, 256, generator=seeded())
    products = Correlator(dictionary, 128)(noise)
    assert products.shape == (5 * 16 + 5, 128, 128)
    number = torch.randint(products.numel(), (200,), generator=seeded())
    expected = integrate(dictionary.atoms(number, 128).render(128) * noise)
    assert (products.flatten()[number] - expected).abs().max() < 2e-3 * expected.std()


def test_pursuit_finds_the_atoms_of_the_slow_reference():
    numbers, coefficients = slow_pursuit(picture(16)[0], dense_dictionary(DICTIONARY, 16), 25)
    found = matching_pursuit(picture(16), DICTIONARY, 25)
    assert found.number.tolist() == numbers
    assert found.coefficients[0].tolist() == pytest.approx(coefficients, rel=2e-3)


@pytest.mark.parametrize("haste", [0, 0.7])
def test_turning_a_picture_about_its_axis_turns_its_atoms_across_the_seam(haste):
    pictures = torch.stack([picture(24), picture(24).roll(34, -1)])
    found = matching_pursuit(pictures, DICTIONARY, 20, haste=haste)
    form_and_row, place = found.number // 24, found.number % 24
    assert torch.equal(form_and_row[0], form_and_row[1]) and torch.equal((place[0] + 17) % 24, place[1])
    assert (place[1] < place[0]).any() and (place[1] > place[0]).any()
    assert torch.allclose(found.coefficients[0], found.coefficients[1], rtol=1e-3)


def test_a_batch_is_its_pictures_one_by_one_and_haste_costs_little():
    pictures = torch.stack([picture(24, 3, 1), picture(24, 3, 2), torch.zeros(3, 24, 48)])
    found = matching_pursuit(pictures, DICTIONARY, 30, haste=0.7)
    assert torch.equal(found.number[1], matching_pursuit(pictures[1], DICTIONARY, 30, haste=0.7).number)
    assert not found.coefficients[2].any()
    rebuilt = torch.einsum("bcn,bnhw->bchw", found.coefficients, found.atoms.render(24))
    assert torch.allclose(rebuilt + found.residual, pictures, atol=0.1)
    exact = matching_pursuit(pictures, DICTIONARY, 30)
    assert integrate(found.residual.square()).sum() < 1.05 * integrate(exact.residual.square()).sum()


def test_what_a_mask_hides_changes_nothing():
    mask = (torch.arange(24) > 7)[:, None].expand(24, 48)
    first, second = (matching_pursuit(picture(24).where(mask, x), DICTIONARY, 10, mask=mask) for x in (0, 500))
    assert torch.equal(first.number, second.number) and not first.residual[:, :8].any()


def test_gradients_reach_the_picture_and_the_scales():
    def error(scales, gain):
        found = matching_pursuit(gain * picture(16).double(), Dictionary(scales, ()), 4, haste=0.7)
        return integrate(found.residual.square())

    inputs = torch.tensor([[14.0, 9.0]]), torch.ones(())
    assert torch.autograd.gradcheck(error, [each.double().requires_grad_() for each in inputs], rtol=0.01)


@pytest.mark.parametrize(
    ("pictures", "count", "cause"),
    [
        (torch.zeros(1, 16, 16), 1, "2 \\* rows"),
        (torch.zeros(1, 16, 32, dtype=torch.uint8), 1, "float"),
        (torch.zeros(16, 32), 1, "channels"),
        (torch.full((1, 16, 32), math.nan), 1, "NaN"),
        (torch.zeros(1, 16, 32), -1, "count"),
    ],
)
def test_bad_input_is_named(pictures, count, cause):
    with pytest.raises(DmvcError, match=cause):
        matching_pursuit(pictures, DICTIONARY, count)
