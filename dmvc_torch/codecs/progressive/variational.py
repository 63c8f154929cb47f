"""One Gauss-Newton step for a frame's two flows, [frames, 2 sides, 2, rows, columns]."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sideinfo.flow import CELL
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.resampling import pool

# Found by a coordinate search on rendered clips, for the error of the next stage's prediction.
_STIFFNESS = 4.8  # of a flow
_JOINT_STIFFNESS = 3.0  # of the two flows' sum, which is 0 where motion is steady
_EDGE = 0.19  # pixels from cell to cell, beyond which a flow bends more easily
_DAMPING = 0.02
_ITERATIONS = 10


@dataclass(frozen=True)
class Quadratic:
    """A cost in the change d of a flow: d' matrix d - 2 vector' d, for each cell."""

    matrix: Tensor  # [..., 3, rows, columns]: xx, xy and yy
    vector: Tensor  # [..., 2, rows, columns]

    @classmethod
    def of(cls, slope: Tensor, residual: Tensor, weight: Tensor | float) -> "Quadratic":
        """weight times a cell's mean of (slope' d - residual)^2. slope: [..., 2, H, W]. residual: [..., H, W]."""
        x, y = slope.unbind(-3)
        pairs = ((x, x), (x, y), (y, y), (x, residual), (y, residual))
        terms = torch.stack([pool(first * second, CELL) * weight for first, second in pairs], -3)
        return cls(*terms.split([3, 2], -3))

    def times(self, change: Tensor) -> Tensor:
        x, y = change.split(1, -3)
        return torch.addcmul(self.matrix[..., :2, :, :] * x, self.matrix[..., 1:, :, :], y)


def relax(flows: Tensor, own: Quadratic, mutual: Quadratic) -> Tensor:
    """The flows after the step, by preconditioned conjugate gradients.

    own: the cost of each flow, [frames, 2, ...]. mutual: that of the later one less the earlier, [frames, 1, ...].
    """
    sign = constant((-1.0, 1.0), flows).view(2, 1, 1, 1)

    def with_sum(values: Tensor) -> Tensor:
        return torch.cat([values, values[:, :1] + values[:, 1:]], 1)

    stiffness = constant((_STIFFNESS, _STIFFNESS, _JOINT_STIFFNESS), flows, single=True).view(3, 1, 1, 1)
    down, across = (
        stiffness * (1 + with_sum(flows).diff(dim=dim).square().sum(2, keepdim=True) / _EDGE**2).rsqrt()
        for dim in (-2, -1)
    )

    def bending(values: Tensor) -> Tensor:
        values = with_sum(values)
        force = functional.pad(down * values.diff(dim=-2), (0, 0, 1, 1)).diff(dim=-2)
        force += functional.pad(across * values.diff(dim=-1), (1, 1)).diff(dim=-1)
        return -(force[:, :2] + force[:, 2:])

    def operator(change: Tensor) -> Tensor:
        total = bending(change).add_(own.times(change)).add_(change, alpha=_DAMPING)
        return total.addcmul_(sign, mutual.times(change[:, 1:] - change[:, :1]))

    ties = functional.pad(down, (0, 0, 1, 0)) + functional.pad(down, (0, 0, 0, 1))
    ties = ties + functional.pad(across, (1, 0)) + functional.pad(across, (0, 1))
    diagonal = (own.matrix + mutual.matrix)[:, :, ::2] + ties[:, :2] + ties[:, 2:] + _DAMPING

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2, 3, 4), keepdim=True)

    residual = own.vector + sign * mutual.vector - bending(flows)
    direction = residual / diagonal
    size = dot(residual, direction)
    for _ in range(_ITERATIONS):
        pushed = operator(direction)
        length = size / (dot(direction, pushed) + 1e-9)
        flows, residual = torch.addcmul(flows, length, direction), torch.addcmul(residual, -length, pushed)
        before, size = size, dot(residual, scaled := residual / diagonal)
        direction = torch.addcmul(scaled, size / (before + 1e-9), direction)
    return flows
