import math

import pytest
import torch
from scenery import seeded

from dmvc_torch.codecs.geometric.span import Span
from dmvc_torch.sphere import Atoms, Pose, directions, sample
from dmvc_torch.sphere.footprints import Footprints
from dmvc_torch.sphere.grid import integrate


def random_atoms(count, seed=0):
    polar, azimuth, orientation, across, along = torch.rand(5, count, generator=seeded(seed), dtype=torch.float64)
    gaussian = torch.arange(count) % 3 == 0
    return Atoms.of(polar * math.pi, azimuth * 7, orientation * 7, 1 + 5 * across, 1 + 5 * along, gaussian)


def test_an_atom_on_the_pole_is_the_generating_function():
    polar, azimuth = (torch.arange(32)[:, None] + 0.5) * math.pi / 32, (torch.arange(64) + 0.5) * math.pi / 32 - math.pi
    u, v = 3 * 2 * (polar / 2).tan() * azimuth.cos(), 2 * 2 * (polar / 2).tan() * azimuth.sin()
    for gaussian in (False, True):
        expected = (1 if gaussian else 2 - 4 * u**2) * (-(u**2) - v**2).exp()
        rendered = Atoms.of(0.0, 0.0, 0.0, 3.0, 2.0, gaussian).render(32)
        assert torch.allclose(rendered, expected / integrate(expected**2).sqrt(), atol=1e-4)


def test_atoms_move_by_true_rotations():
    atoms, rotation = random_atoms(6), Pose.of(0, 0, 0, 70, 50, -20).rotation
    turned_back = sample(atoms.rotated(rotation).render(96), directions(96, rotation) @ rotation.T)
    assert integrate((turned_back - atoms.render(96)).square()).max() < 1e-3


@pytest.mark.parametrize("draw", [lambda atoms: atoms.render(6), lambda atoms: Footprints(atoms, 6).dense()])
def test_atoms_are_differentiable_in_all_five_parameters(draw):
    atoms = random_atoms(3)
    parameters = torch.stack([atoms.polar, atoms.azimuth, atoms.orientation, atoms.across / 3, atoms.along / 3])
    assert torch.autograd.gradcheck(lambda p: draw(Atoms.of(*p, atoms.gaussian)), parameters.requires_grad_())


def test_footprints_are_the_rendered_atoms():
    atoms, pictures = random_atoms(40), torch.randn(2, 24, 48, generator=seeded(), dtype=torch.float64)
    sparse, dense, weights = Footprints(atoms, 24), atoms.render(24), pictures[:, 0, :40]
    assert len(sparse.values) < dense.numel() / 2
    assert torch.allclose(sparse.analyse(pictures), integrate(pictures[:, None] * dense), atol=1e-3)
    assert torch.allclose(sparse.gram(), integrate(dense[:, None] * dense), atol=1e-3)
    for some in (weights, weights[:1]):
        assert torch.allclose(sparse.synthesise(some), torch.einsum("bn,nhw->bhw", some, dense), atol=0.01)


def test_a_projection_leaves_nothing_of_the_atoms_and_keeps_the_first_coordinates():
    atoms, picture = random_atoms(30), torch.randn(24, 48, generator=seeded(), dtype=torch.float64)
    span = Span(Footprints(atoms, 24))
    assert span.footprints.analyse(picture - span.project(picture)).abs().max() < 1e-3
    assert torch.allclose(Span(Footprints(atoms[:9], 24)).coordinates(picture), span.coordinates(picture)[:9])
    assert Span(Footprints(atoms[[1, 1]], 24)).project(picture).abs().max() < picture.abs().max()
