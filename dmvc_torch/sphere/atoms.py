"""Atoms: a generating function, stretched on the tangent plane and moved by rotations of the sphere."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.precision import any_float
from dmvc_torch.sphere.grid import directions, integrate, to_angles, to_direction
from dmvc_torch.sphere.profiles import is_odd, look_up

ANTIPODE = 1e-3  # of 1 + cos(angle): the projection sends this cap to infinity


@dataclass(frozen=True)
class Atoms:
    """Atoms by their five parameters, tensors of one shape [...]. Angles are in radians, and scales in 1 / radians.

    An edge is (2 - 4 u^2) exp(-u^2 - v^2), and a Gaussian 2 exp(-u^2 - v^2). Here u = across * x and v = along * y,
    with x and y the stereographic coordinates about the atom's centre. At orientation 0, x points south.
    Atoms of a dictionary with its own generating functions read them from `tables`.
    """

    polar: Tensor  # the paper's tau
    azimuth: Tensor  # nu
    orientation: Tensor  # psi, turning x from south to the right
    across: Tensor  # alpha: in the direction of the second derivative
    along: Tensor  # beta
    gaussian: Tensor  # bool
    table: Tensor | None = None  # each atom's number among the tables
    tables: Tensor | None = None  # see `lookup_tables`; all atoms share them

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
        own = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "tables"}
        return replace(self, **{name: change(values) for name, values in own.items() if values is not None})

    @property
    def kind(self) -> Tensor:
        """What `profile` takes to tell the atoms' generating functions apart."""
        return self.gaussian if self.table is None else self.table

    def odd(self) -> Tensor:
        """Whether half a turn negates each atom."""
        if self.tables is None:
            return torch.zeros_like(self.gaussian)
        return is_odd(self.tables)[self.kind]

    def centre(self) -> Tensor:
        """The unit vector of each atom's centre, [..., 3]."""
        return to_direction(self.polar, self.azimuth)

    def frame(self) -> Tensor:
        """The rotation that carries an atom to its place, [..., 3, 3]. Its rows are the x axis, y axis and centre."""
        south, right = self._compass()
        cos, sin = self.orientation.cos()[..., None], self.orientation.sin()[..., None]
        return torch.stack([cos * south + sin * right, sin * south - cos * right, self.centre()], dim=-2)

    @any_float
    def rotated(self, rotation: Tensor) -> "Atoms":
        """The same shapes after the sphere has turned by a matrix [..., 3, 3]."""
        x_axis, _, centre = (self.frame() @ rotation.mT).unbind(-2)
        upright = Atoms.of(*to_angles(centre), 0.0, self.across, self.along, self.gaussian)
        table = None if self.table is None else self.table.expand(upright.shape)
        south, left, _ = (upright.frame() @ x_axis[..., None])[..., 0].unbind(-1)
        return replace(upright, orientation=torch.atan2(-left, south), table=table, tables=self.tables)

    def projection(self) -> Tensor:
        """The frame with its axes stretched: `profile` takes a direction times this, [..., 3, 3]."""
        stretch = torch.stack([2 * self.across, 2 * self.along, torch.ones_like(self.along)], dim=-1)
        return self.frame() * stretch[..., None]

    @any_float
    def points(self, own: Tensor) -> Tensor:
        """The directions [..., points, 3] of points with the atom's own coordinates (u, v), [points, 2]."""
        x, y = own[..., 0] / self.across[..., None], own[..., 1] / self.along[..., None]
        cos, sin = self.orientation.cos()[..., None], self.orientation.sin()[..., None]
        near = 1 / (1 + (x.square() + y.square()) / 4)
        local = torch.stack([(cos * x + sin * y) * near, (sin * x - cos * y) * near, 2 * near - 1], dim=-1)
        return torch.einsum("...pi,...ij->...pj", local, torch.stack([*self._compass(), self.centre()], dim=-2))

    @any_float
    def render(self, rows: int) -> Tensor:
        """Pictures [..., rows, 2 * rows], each of norm 1 on the sphere. Differentiable in all five parameters."""
        x, y, z = (self.projection() @ directions(rows, self.polar).view(-1, 3).T).unbind(-2)
        values = profile(x, y, z, self.kind[..., None], self.tables).unflatten(-1, (rows, 2 * rows))
        return values * integrate(values.square()).clamp(min=1e-30).rsqrt()[..., None, None]

    def _compass(self) -> tuple[Tensor, Tensor]:
        """The unit vectors to the south and to the right of each centre, [..., 3]."""
        right = torch.stack([self.azimuth.cos(), -self.azimuth.sin(), torch.zeros_like(self.azimuth)], dim=-1)
        return to_direction(self.polar + torch.pi / 2, self.azimuth), right


def profile(x: Tensor, y: Tensor, z: Tensor, kind: Tensor, tables: Tensor | None) -> Tensor:
    """The generating function, at a direction whose product with `Atoms.projection` is (x, y, z)."""
    height = (1 + z).clamp(min=ANTIPODE)
    if tables is not None:
        return look_up(tables.to(x), kind, x / height, y / height).masked_fill(z <= ANTIPODE - 1, 0)
    across, v = (x / height).square(), y / height
    # The clamp keeps exp from its slow denormal results.
    envelope = torch.addcmul(across, v, v).clamp(max=30).neg_().exp_()
    edge = torch.addcmul(x.new_full((), 2), across, (kind.to(x) - 1) * 4)
    return (edge * envelope).masked_fill_(z <= ANTIPODE - 1, 0)
