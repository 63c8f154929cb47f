"""Atoms: one generating function, stretched on the tangent plane and moved by rotations of the sphere."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.precision import any_float
from dmvc_torch.sphere.grid import directions, integrate, to_angles, to_direction

REACH = 3.5  # in an atom's own coordinates; beyond it, an atom is below 1/8000 of its peak
_ANTIPODE = 1e-3  # of 1 + cos(angle): the projection sends this cap to infinity


@dataclass(frozen=True)
class Atoms:
    """Atoms by their five parameters, tensors of one shape [...]. Angles are in radians, and scales in 1 / radians.

    An edge is (2 - 4 u^2) exp(-u^2 - v^2), and a Gaussian 2 exp(-u^2 - v^2). Here u = across * x and v = along * y,
    with x and y the stereographic coordinates about the atom's centre. At orientation 0, x points south.
    """

    polar: Tensor  # the paper's tau
    azimuth: Tensor  # nu
    orientation: Tensor  # psi, turning x from south to the right
    across: Tensor  # alpha: in the direction of the second derivative
    along: Tensor  # beta
    gaussian: Tensor  # bool

    @staticmethod
    def of(
        polar: Any, azimuth: Any, orientation: Any, across: Any, along: Any, gaussian: Tensor | bool = False
    ) -> "Atoms":
        """Build atoms from numbers and tensors that broadcast."""
        given = polar, azimuth, orientation, across, along
        like = next((each for each in given if isinstance(each, Tensor) and each.is_floating_point()), torch.zeros(()))
        parameters = [torch.as_tensor(each, dtype=like.dtype, device=like.device) for each in given]
        return Atoms(*torch.broadcast_tensors(*parameters, torch.as_tensor(gaussian, device=like.device)))

    @property
    def shape(self) -> torch.Size:
        return self.polar.shape

    def __getitem__(self, index: Any) -> "Atoms":
        return self.apply(lambda values: values[index])

    def apply(self, change: Callable[[Tensor], Tensor]) -> "Atoms":
        return Atoms(*(change(getattr(self, field.name)) for field in fields(self)))

    def centre(self) -> Tensor:
        """The unit vector of each atom's centre, [..., 3]."""
        return to_direction(self.polar, self.azimuth)

    def frame(self) -> Tensor:
        """The rotation that carries an atom to its place, [..., 3, 3]. Its rows are the x axis, y axis and centre."""
        south = to_direction(self.polar + torch.pi / 2, self.azimuth)
        right = torch.stack([self.azimuth.cos(), -self.azimuth.sin(), torch.zeros_like(self.azimuth)], dim=-1)
        cos, sin = self.orientation.cos()[..., None], self.orientation.sin()[..., None]
        return torch.stack([cos * south + sin * right, sin * south - cos * right, self.centre()], dim=-2)

    @any_float
    def rotated(self, rotation: Tensor) -> "Atoms":
        """The same shapes after the sphere has turned by a matrix [..., 3, 3]."""
        x_axis, _, centre = (self.frame() @ rotation.mT).unbind(-2)
        upright = Atoms.of(*to_angles(centre), 0.0, self.across, self.along, self.gaussian)
        south, left, _ = (upright.frame() @ x_axis[..., None])[..., 0].unbind(-1)
        return replace(upright, orientation=torch.atan2(-left, south))

    def projection(self) -> Tensor:
        """The frame with its axes stretched: `profile` takes a direction times this, [..., 3, 3]."""
        stretch = torch.stack([2 * self.across, 2 * self.along, torch.ones_like(self.along)], dim=-1)
        return self.frame() * stretch[..., None]

    @any_float
    def points(self, own: Tensor) -> Tensor:
        """The directions [..., points, 3] of points with the atom's own coordinates (u, v), [points, 2]."""
        plane = own / torch.stack([self.across, self.along], dim=-1)[..., None, :]
        quarter = plane.square().sum(-1, keepdim=True) / 4
        return (torch.cat([plane, 1 - quarter], dim=-1) / (1 + quarter)) @ self.frame()

    @any_float
    def render(self, rows: int) -> Tensor:
        """Pictures [..., rows, 2 * rows], each of norm 1 on the sphere. Differentiable in all five parameters."""
        x, y, z = (self.projection() @ directions(rows, self.polar).view(-1, 3).T).unbind(-2)
        values = profile(x, y, z, self.gaussian[..., None]).unflatten(-1, (rows, 2 * rows))
        return values * integrate(values.square()).clamp(min=1e-30).rsqrt()[..., None, None]


def profile(x: Tensor, y: Tensor, z: Tensor, gaussian: Tensor) -> Tensor:
    """The generating function, at a direction whose product with `Atoms.projection` is (x, y, z)."""
    height = (1 + z).clamp(min=_ANTIPODE)
    across, v = (x / height).square(), y / height
    # The clamp keeps exp from its slow denormal results.
    envelope = torch.addcmul(across, v, v).clamp(max=30).neg_().exp_()
    edge = torch.addcmul(x.new_full((), 2), across, (gaussian.to(x) - 1) * 4)
    return (edge * envelope).masked_fill_(z <= _ANTIPODE - 1, 0)
