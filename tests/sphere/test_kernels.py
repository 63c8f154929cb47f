"""The sphere's kernels give what its tensor code gives."""

import pytest
import torch
from scenery import seeded
from slow_pursuit import dense_dictionary

from dmvc_torch.learning.hermite import ridges_and_steps
from dmvc_torch.sphere import Dictionary, Pose, Weights, area_weights, directions, matching_pursuit, sample
from dmvc_torch.sphere.blur import blur
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.footprints import Footprints
from dmvc_torch.sphere.partners import PartnerSearch
from dmvc_torch.sphere.runs import Runs, footprints_of

DICTIONARIES = {
    "formulas": Dictionary(torch.tensor([[6.0, 3.0], [40.0, 16.0]]), gaussians=(1.5, 20.0)),
    "tables": ridges_and_steps(2),
}
each_dictionary = pytest.mark.parametrize("dictionary", DICTIONARIES.values(), ids=DICTIONARIES)


def noise(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


def by_both_engines(monkeypatch, work):
    compiled = work()
    monkeypatch.setenv("DMVC_ENGINE", "tensor")
    return compiled, work()


@each_dictionary
@pytest.mark.parametrize("masked", [False, True])
def test_runs_are_footprints_also_at_the_poles_and_on_the_seam(dictionary, masked):
    rows, pictures = 19, noise(2, 19, 38)
    number = torch.randint(dictionary.forms * rows**2, (60,), generator=seeded())
    number[:4] = torch.tensor([0, rows - 1, rows**2 - 1, 17 * rows**2 + rows * (rows // 2)])
    atoms, coverage = dictionary.to(pictures).atoms(number, rows), (pictures[0] > -1) if masked else None
    runs, footprints = footprints_of(atoms, rows, coverage), Footprints(atoms, rows, coverage)
    assert isinstance(runs, Runs)
    calls = {"analyse": [pictures], "synthesise": [noise(2, 60)], "gram": [], "energies": []}
    for method, arguments in calls.items():
        found, expected = (getattr(each, method)(*arguments) for each in (runs, footprints))
        assert torch.allclose(found, expected, atol=1e-7), method


@each_dictionary
@pytest.mark.parametrize("rows", [16, 19])
def test_both_engines_give_every_inner_product(dictionary, rows, monkeypatch):
    pictures = noise(2, rows, 2 * rows)
    dictionary = dictionary.to(pictures)
    compiled, tensor = by_both_engines(monkeypatch, lambda: Correlator(dictionary, rows)(pictures).flatten(1))
    expected = (pictures * area_weights(rows, pictures)).flatten(1) @ dense_dictionary(dictionary, rows).T
    assert torch.allclose(compiled, tensor, atol=1e-7)
    assert (tensor - expected).abs().max() < (2e-3 if dictionary.profiles is None else 2e-2) * expected.std()


@each_dictionary
def test_both_engines_pursue_the_same_atoms(dictionary, monkeypatch):
    pictures = noise(2, 3, 16, 32)
    compiled, tensor = by_both_engines(monkeypatch, lambda: matching_pursuit(pictures, dictionary, 20, haste=0.7))
    assert torch.equal(compiled.number, tensor.number) and torch.allclose(compiled.residual, tensor.residual, atol=1e-6)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_both_engines_sample_alike(mode, monkeypatch):
    picture, axes = noise(3, 9, 18), torch.eye(3, dtype=torch.float64)
    rays = torch.cat([noise(500, 3), directions(9, picture).view(-1, 3), axes, -axes])
    assert torch.allclose(*by_both_engines(monkeypatch, lambda: sample(picture, rays, mode)), atol=1e-7)


@pytest.mark.parametrize("rows", [1, 6, 19, 64])
@pytest.mark.parametrize("sigma", [0.02, 0.3, 4.0])
def test_both_engines_blur_alike(rows, sigma, monkeypatch):
    pictures = noise(2, 2 * rows, 3, rows).permute(2, 0, 3, 1)
    assert torch.allclose(*by_both_engines(monkeypatch, lambda: blur(pictures, sigma)), rtol=0, atol=1e-13)


@each_dictionary
@pytest.mark.parametrize(("rows", "side"), [(5, 0), (24, 0), (24, 1)])
def test_both_engines_find_the_same_partners(dictionary, rows, side, monkeypatch):
    like = noise()
    views = [dictionary.to(like), Dictionary.uniform(3).to(like)][:: 1 - 2 * side]
    products = [noise(2, each.forms, rows, rows) for each in views]
    poses = Pose.of(0.3, 0.1, -0.2, 40, 5, -8), Pose.of(0, 0, 1)
    pose = Pose(torch.stack([each.rotation for each in poses]), torch.stack([each.translation for each in poses]))
    seed, gains = torch.randint(dictionary.forms * rows**2, (2, 50), generator=seeded()), [9 * p**2 for p in products]
    search = PartnerSearch(views, rows, pose, Weights(), side)
    compiled, tensor = by_both_engines(monkeypatch, lambda: search(seed, products, gains))
    paired = tensor[0].isfinite()
    assert (
        paired.any() and torch.allclose(compiled[0], tensor[0]) and torch.equal(compiled[1][paired], tensor[1][paired])
    )


def test_threads_change_no_product():
    picture, threads, found = noise(96, 192), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            found.append(Correlator(DICTIONARIES["formulas"].to(picture), 96)(picture))
    finally:
        torch.set_num_threads(threads)
    assert torch.allclose(*found, rtol=0, atol=1e-12)
