"""Closed forms of a Laplacian with density exp(-|x - centre| / scale) / (2 scale) on a bin [lower, upper]."""

import math

import torch
from torch import Tensor


def log_mass(lower: Tensor, upper: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """The log probability of the bin; exact far into the tails."""
    nearest = centre.clamp(lower, upper)
    inside = 2 - ((lower - nearest) / scale).exp() - ((nearest - upper) / scale).exp()
    return inside.log() - (centre - nearest).abs() / scale - math.log(2)


def mean_in_bin(lower: Tensor, upper: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """E[x | x in the bin]: the optimal one-disparity reconstruction (Chen et al., section 3.2.2)."""
    nearest = centre.clamp(lower, upper)
    below, above = (nearest - lower) / scale, (upper - nearest) / scale
    mass = -torch.expm1(-below) - torch.expm1(-above)
    return nearest + scale * (_first_moment(above) - _first_moment(below)) / mass


def _first_moment(end: Tensor) -> Tensor:
    """The integral of t exp(-t) from 0 to `end`."""
    return -torch.expm1(-end) - end * (-end).exp()
