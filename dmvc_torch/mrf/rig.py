"""How two cameras stand to each other."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.transform.resampling import pixel_places, read_at

Homography = tuple[float, ...]  # 3x3, by rows
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
_PARALLEL = 1e-6  # a homography that differs by less from the identity is none


@dataclass(frozen=True)
class Rig:
    """The geometry of two cameras, as homographies `left` and `right` onto a rectified pair. The default is rectified.

    In that pair a point has one row in both views, and its inverse depth is in proportion to its disparity + offset.
    """

    left: Homography = _IDENTITY
    right: Homography = _IDENTITY
    offset: float = 0.0  # Middlebury's doffs

    def __post_init__(self) -> None:
        numbers = np.array([*self.left, *self.right, self.offset], float)
        is_whole = len(self.left) == len(self.right) == 9 and np.isfinite(numbers).all()
        if not is_whole or not np.linalg.det(numbers[:18].reshape(2, 3, 3)).all():
            raise DmvcError("a rig needs two homographies of nine numbers that can be inverted, and a finite offset")

    @classmethod
    def converging(cls, focal: float, baseline: float, distance: float, centre: tuple[float, float]) -> "Rig":
        """The paper's rig: both axes meet at `distance`, in the baseline's unit. focal and centre are in pixels."""
        if min(focal, baseline, distance) <= 0:
            raise DmvcError("a converging rig needs a focal length, a baseline and a distance above 0")
        inner = torch.tensor([[focal, 0, centre[0]], [0, focal, centre[1]], [0, 0, 1]], dtype=torch.float64)
        cameras = []
        for place in (-baseline / 2, baseline / 2):
            sin, cos = (each / math.hypot(place, distance) for each in (place, distance))
            outer = [[cos, 0, sin, -cos * place], [0, 1, 0, 0], [-sin, 0, cos, sin * place]]
            cameras.append(inner @ inner.new_tensor(outer))
        return cls.from_cameras(*cameras)

    @classmethod
    def from_cameras(cls, left: Tensor, right: Tensor) -> "Rig":
        """Build a rig from two projection matrices [3, 4], in any common frame."""
        given = [torch.as_tensor(each, dtype=torch.float64).cpu() for each in (left, right)]
        if not all(each.shape == (3, 4) and each.isfinite().all() and each[:, :3].det().abs() > 1e-9 for each in given):
            raise DmvcError("a camera's projection must be a 3x4 matrix of full rank")
        cameras = torch.stack(given)
        rows = cameras[..., :3] / cameras[:, 2:, :3].norm(dim=2, keepdim=True)
        places = -torch.linalg.solve(cameras[..., :3], cameras[..., 3])
        centres = (rows[:, :2] @ rows[:, 2, :, None])[..., 0]  # the principal points
        focal = (rows[0, :2] - centres[0, :, None] * rows[0, 2]).norm(dim=1)
        baseline = places[1] - places[0]
        across = baseline * (baseline @ (rows[0, 0] - centres[0, 0] * rows[0, 2])).sign()
        down = torch.linalg.cross(rows[:, 2].sum(0), across)
        if across.norm() < 1e-12 or down.norm() < across.norm():
            raise DmvcError("the two cameras must stand side by side")
        turn = torch.nn.functional.normalize(torch.stack([across, down, torch.linalg.cross(across, down)]), dim=1)
        plain = torch.diag(torch.cat([focal, focal.new_ones(1)])) @ turn @ torch.linalg.inv(rows)
        # Each principal point keeps its column, so that the picture stays in its frame.
        moved = [
            centre - _mapped(each, centre.view(2, 1, 1)).flatten() for each, centre in zip(plain, centres, strict=True)
        ]
        maps = []
        for each, (x, _) in zip(plain, moved, strict=True):
            shifted = plain.new_tensor([[1, 0, x], [0, 1, moved[0][1]], [0, 0, 1]]) @ each
            is_none = (shifted / shifted[2, 2] - torch.eye(3)).abs().max() < _PARALLEL
            maps.append(_IDENTITY if is_none else tuple((shifted / shifted[2, 2]).flatten().tolist()))
        return cls(maps[0], maps[1], round(float(moved[1][0] - moved[0][0]), 6) + 0.0)

    @any_float
    def rectify(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Float pictures [..., C, H, W] as the rectified pair shows them."""
        first, second = (
            each if own == _IDENTITY else read_at(each, from_rectified(own, pixel_places(each)), "bicubic")
            for each, own in ((left, self.left), (right, self.right))
        )
        return first, second


def to_rectified(camera: Homography, places: Tensor) -> Tensor:
    return places if camera == _IDENTITY else _mapped(places.new_tensor(camera).view(3, 3), places)


def from_rectified(camera: Homography, places: Tensor) -> Tensor:
    if camera == _IDENTITY:
        return places
    return _mapped(torch.tensor(camera, dtype=torch.float64).view(3, 3).inverse().to(places), places)


def _mapped(matrix: Tensor, places: Tensor) -> Tensor:
    rays = torch.einsum("ij,...jhw->...ihw", matrix[:, :2], places) + matrix[:, 2:, None]
    return rays[..., :2, :, :] / rays[..., 2:, :, :]
