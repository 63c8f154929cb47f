"""The epipolar lines, fitted to a flow in exact arithmetic. They halve what is unknown of each match.

Depth moves a match along one direction. Across it, the flow of a rigid scene is nearly a quadratic of the position,
whatever the cameras' roll, zoom and lenses.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.sideinfo.exact import Root, folded, positions, root, summed

_MOST_SAMPLES = 4096
_TOLERANCES = (4.0, 1.5, 0.6, 0.3, 0.2)  # in samples, for each round of reweighting
_RIDGE = 1e-4
RIGID_FROM = 0.45  # the share of the weight that must lie on the lines


@dataclass(frozen=True)
class Lines:
    """For N pairs: the flows f with normal . f = offset."""

    normal: Tensor  # [N, 2, 1, 1], of length 1
    offset: Tensor  # [N, 1, h, w]
    rigid: Tensor  # [N, 1, 1, 1]: 1 if the flow bears them out, and else 0

    def distance(self, flow: Tensor) -> Tensor:
        """Measure how far a flow [N, 2, h, w] lies off the lines, with a sign. Returns [N, 1, h, w]."""
        return summed(flow * self.normal, 1)[:, None] - self.offset


def fit_lines(flow: Tensor, weight: Tensor, root: Root = root) -> Lines:
    """Fit by iteratively reweighted total least squares. flow: [N, 2, h, w]. weight: [N, 1, h, w]."""
    x, y = positions(flow) * (2 / max(flow.shape[2:]))
    x, y = x - flow.shape[3] / max(flow.shape[2:]), y - flow.shape[2] / max(flow.shape[2:])
    basis, stride = torch.stack([x * 0 + 1, x, y, x * x, x * y, y * y]), math.isqrt(x.numel() // _MOST_SAMPLES) + 1
    terms, seen, given = (each[..., ::stride, ::stride].flatten(-2) for each in (basis[None], flow, weight))
    rows, weight = torch.cat([terms.expand(len(seen), -1, -1), seen], 1), given
    for tolerance in _TOLERANCES:
        fitted = _solve(folded((terms * weight)[:, :, None] * rows[:, None]))  # [N, 6, 2]
        rest = seen - summed(fitted[..., None] * terms[:, :, None], 1)
        normal = _minor_axis(folded((rest * weight)[:, :, None] * rest[:, None]), root)
        off = summed(rest * normal[..., None], 1)[:, None] * (1 / tolerance)
        spread = off * off + 1
        weight = given / (spread * spread)
    across = summed(fitted * normal[:, None], 2)
    rigid = (folded(weight) > RIGID_FROM * folded(given)).to(flow.dtype)
    return Lines(normal[..., None, None], summed(across[..., None, None] * basis, 1)[:, None], rigid[..., None, None])


def _solve(system: Tensor) -> Tensor:
    """Solve [A | B], [N, n, n + m], for a positive semi-definite A, by Gauss-Jordan elimination with a ridge."""
    count = system.shape[1]
    identity = torch.eye(count, system.shape[2], dtype=system.dtype, device=system.device)
    system = system + identity * (system[:, :1, :1] * _RIDGE + 1e-9)
    for n in range(count):
        row = system[:, n : n + 1] / system[:, n : n + 1, n : n + 1]
        system = system - (system[:, :, n : n + 1] - identity[:, n : n + 1]) * row
    return system[:, :, count:]


def _minor_axis(covariance: Tensor, root: Root) -> Tensor:
    """Find the unit eigenvector with the smaller eigenvalue of [N, 2, 2]. Where both are equal, it is along y."""
    half, both = (covariance[:, 0, 0] - covariance[:, 1, 1]) * 0.5 + 1e-9, covariance[:, 0, 1]
    larger = root(half * half + both * both) + half.abs()
    axis = torch.stack([-both, larger], 1).where(half[:, None] >= 0, torch.stack([larger, -both], 1))
    return axis / root(summed(axis * axis, 1))[:, None].clamp(min=1e-30)
