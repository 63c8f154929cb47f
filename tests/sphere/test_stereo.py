import math

import pytest
import torch
from scenery import panorama_pair, seeded

from dmvc_torch import DmvcError
from dmvc_torch.sphere import Atoms, Dictionary, Pairs, Pose, Weights, epipolar_distance, stereo_energy, stereo_pursuit

DICTIONARIES = (Dictionary(torch.tensor([[20.0, 10.0], [40.0, 20.0]])),) * 2
DOWN = Pose.of(0, 0, -0.2)


def room():
    *views, pose = panorama_pair()
    pictures = torch.stack(views).float().mean(1)
    return (pictures - pictures.mean()) / pictures.std(), pose


def test_gradcheck_of_the_energy():
    def energy(parameters, coefficients, translation, pictures):
        first, second = (Atoms.of(*each, torch.tensor([False, False, True])) for each in parameters)
        pose = Pose(Pose.of(0, 0, 0, 20, 5, 0).rotation, translation)
        terms = stereo_energy(pictures, Pairs(first, second, *coefficients), pose)
        return terms.approximation, terms.epipolar, terms.coefficient

    shapes = (2, 5, 3), (2, 3), (3,), (2, 4, 8)
    inputs = [(0.5 + torch.rand(shape, generator=seeded(), dtype=torch.float64)).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(energy, inputs)


def test_the_four_terms_equal_their_closed_forms():
    first, second = Atoms.of([math.pi / 2], 0.0, 0.0, 4.0, 4.0, True), Atoms.of([math.pi / 2], 0.1, 0.0, 8.0, 8.0, True)
    pictures, pixel = torch.cat([3 * first.render(32), 4 * second.render(32)]), math.pi / 32
    weights = Weights(rho=2, picture_noise=0.5, epipolar_noise=0.25, coefficient_noise=3, atom_cost=5)
    energy = stereo_energy(pictures, Pairs(first, second, torch.tensor([2.0]), torch.tensor([4.0])), DOWN, weights)
    expected = [
        (3 - 2) ** 2 / (2 * (0.5 * pixel) ** 2),
        2 * math.sin(0.1) ** 2 / (2 * (0.25 * pixel) ** 2),
        2 * (4 - 2 / math.sqrt(4)) ** 2 / (2 * (3 * pixel) ** 2),
        2 * 5,
    ]
    assert [float(term) for term in vars(energy).values()] == pytest.approx(expected, rel=1e-3)
    assert float(energy.total) == pytest.approx(sum(expected), rel=1e-3)


def test_features_are_paired_along_their_epipolar_circles_not_by_their_rank():
    number = torch.tensor([[(19 * 32 + 10) * 32 + 4, (19 * 32 + 18) * 32 + 20]]) + torch.tensor([[0], [-2 * 32]])
    atoms = DICTIONARIES[0].atoms(number, 32)
    pictures = torch.einsum("vn,vnhw->vhw", torch.tensor([[1.0, 0.9], [0.9, 1.0]]), atoms.render(32))
    pairs = stereo_pursuit(pictures, DICTIONARIES, DOWN, 5)
    assert (pairs.first_coefficients != 0).tolist() == [True, True, False, False, False]  # no more is worth its cost
    assert torch.equal(pairs.first.azimuth[:2], pairs.second.azimuth[:2])
    assert torch.allclose(pairs.first.polar[:2] - pairs.second.polar[:2], torch.tensor(2 * math.pi / 32))
    alone = stereo_pursuit(pictures, DICTIONARIES, DOWN, 2, weights=Weights(rho=0))
    assert (alone.first.azimuth != alone.second.azimuth).all()


def test_each_pair_lowers_the_energy_and_rho_trades_error_for_geometry():
    pictures, pose = room()
    found = [stereo_pursuit(pictures, DICTIONARIES, pose, count, haste=0) for count in (0, 1, 2, 8)]
    totals = [float(stereo_energy(pictures, pairs, pose).total) for pairs in found]
    assert totals == sorted(set(totals), reverse=True)
    loose, tight = (stereo_pursuit(pictures, DICTIONARIES, pose, 12, weights=Weights(rho=rho)) for rho in (0.05, 5))
    assert epipolar_distance(tight.first, tight.second, pose).mean() < (
        epipolar_distance(loose.first, loose.second, pose).mean() / 3
    )


def test_a_batch_has_a_pose_for_each_pair():
    pictures, pose = room()
    poses = Pose(*map(torch.stack, zip(vars(pose).values(), vars(pose.inverse()).values(), strict=True)))
    batch = torch.stack([pictures, pictures.flip(0)])
    pairs = stereo_pursuit(batch, DICTIONARIES, poses, 6)
    alone = stereo_pursuit(batch[1], DICTIONARIES, pose.inverse(), 6)
    assert torch.equal(pairs.second.centre()[1], alone.second.centre())
    energies = stereo_energy(batch, pairs, poses).total[1], stereo_energy(batch[1], alone, pose.inverse()).total
    assert torch.isclose(*energies)


def test_bad_input_is_named():
    with pytest.raises(DmvcError, match="no translation"):
        stereo_pursuit(room()[0], DICTIONARIES, Pose.of(0, 0, 0), 3)
    with pytest.raises(DmvcError, match="rho cannot be -1"):
        Weights(rho=-1)
