"""The energy of two views and their paired atoms (Tošić and Frossard, eq. 13)."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.epipolar import Pose, epipolar_distance, jacobian
from dmvc_torch.sphere.footprints import Footprints
from dmvc_torch.sphere.grid import integrate, rows_of


@dataclass(frozen=True, kw_only=True)
class Weights:
    """The energy's constants, for pictures with a standard deviation of 1. The paper gives none of them."""

    rho: float = 1.0  # on the epipolar and the coefficient term
    picture_noise: float = 0.3  # sigma_I: about what some hundred atoms leave of a pixel
    epipolar_noise: float = 0.5  # sigma_D, in pixels: the rounding of a position to every second column
    coefficient_noise: float = 1.0  # sigma_b, in the unit of one pixel's value
    atom_cost: float = 7.0  # 1 / (2 lambda): the 20 bits that name one pair of atoms, in nats per atom

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not 0 <= value < math.inf or (value == 0 and field.name.endswith("noise")):
                raise DmvcError(f"{field.name.replace('_', ' ')} cannot be {value}")


@dataclass(frozen=True)
class Pairs:
    """Atoms of two views, paired by their place in the last dimension. A pair with two zeros is not there."""

    first: Atoms  # [..., pairs]
    second: Atoms
    first_coefficients: Tensor  # [..., pairs]
    second_coefficients: Tensor


@dataclass(frozen=True)
class Energy:
    """The four terms, weighted, [...] each."""

    approximation: Tensor
    epipolar: Tensor
    coefficient: Tensor
    sparsity: Tensor

    @property
    def total(self) -> Tensor:
        return self.approximation + self.epipolar + self.coefficient + self.sparsity


@any_float
def stereo_energy(
    pictures: Tensor, pairs: Pairs, pose: Pose, weights: Weights = Weights(), mask: Tensor | None = None
) -> Energy:
    """Compute the energy of two views and their paired atoms (eq. 13, with its double sums over the pairs).

    Args:
        pictures: Grey, [..., 2, rows, 2 * rows].
        pairs: The atoms of both views and their coefficients.
        pose: Of the second camera, [...].
        weights: The energy's constants.
        mask: True where a view sees, in a shape that broadcasts.

    Returns:
        The four terms, differentiable in the atoms, the coefficients, the pictures and the pose.

    Raises:
        DmvcError: If the pictures or the pairs have another shape.

    Example:
        >>> import torch
        >>> from dmvc_torch import sphere
        >>> atom, one = sphere.Atoms.of(torch.tensor([1.5]), 0.0, 0.0, 4.0, 2.0), torch.ones(1)
        >>> pictures, pairs = atom.render(16).expand(2, -1, -1), sphere.Pairs(atom, atom, one, one)
        >>> float(sphere.stereo_energy(pictures, pairs, sphere.Pose.of(0, 0, 0.2)).approximation) < 0.1
        True
    """
    rows = rows_of(pictures)
    coefficients = torch.stack([pairs.first_coefficients, pairs.second_coefficients], dim=-2)
    views = (
        _synthesise(pairs.first, pairs.first_coefficients, rows),
        _synthesise(pairs.second, pairs.second_coefficients, rows),
    )
    error = (pictures - torch.stack(views, dim=-3)).square()
    active = coefficients != 0
    epipolar = epipolar_distance(pairs.first, pairs.second, pose.widen(1)) * epipolar_weight(weights, rows)
    return Energy(
        integrate(error if mask is None else error * mask.to(error)).sum(-1) * approximation_weight(weights, rows),
        (epipolar * active.all(-2)).sum(-1),
        coefficient_cost(pairs, weights, rows).sum(-1),
        weights.atom_cost * active.sum((-2, -1)).to(pictures),
    )


def coefficient_cost(pairs: Pairs, weights: Weights, rows: int) -> Tensor:
    """The coefficient term of each pair."""
    expected = pairs.first_coefficients * jacobian(pairs.first, pairs.second).rsqrt()
    return (pairs.second_coefficients - expected).square() * coefficient_weight(weights, rows)


def approximation_weight(weights: Weights, rows: int) -> float:
    return _precision(weights.picture_noise, rows)


def coefficient_weight(weights: Weights, rows: int) -> float:
    return weights.rho * _precision(weights.coefficient_noise, rows)


def epipolar_weight(weights: Weights, rows: int) -> float:
    return weights.rho * _precision(weights.epipolar_noise, rows)


def _precision(noise: float, rows: int) -> float:
    """1 / (2 sigma^2), for a sigma that is given per pixel and applied to radians."""
    return 0.5 * (rows / math.pi / noise) ** 2


def _synthesise(atoms: Atoms, coefficients: Tensor, rows: int) -> Tensor:
    batch, count = coefficients.shape[:-1], coefficients.shape[-1]
    flat = Footprints(atoms.apply(lambda values: values.expand_as(coefficients).flatten()), rows)
    pixels = 2 * rows * rows
    place = flat.atom // max(count, 1) * pixels + flat.pixel
    sums = coefficients.new_zeros(batch.numel() * pixels).index_add(
        0, place, flat.values * coefficients.flatten()[flat.atom]
    )
    return sums.view(*batch, rows, 2 * rows)
