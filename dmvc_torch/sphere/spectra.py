"""The Fourier series of atoms along the rows of the grid, as far as they are not negligible."""

import math

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.sphere.atoms import ANTIPODE, Atoms, profile
from dmvc_torch.sphere.grid import area_weights, pixel_angles, to_direction
from dmvc_torch.sphere.profiles import REACH
from dmvc_torch.sphere.runs import serve

# Of a block's largest value: frequencies with no more than this are left out. Interpolated tables have a noise floor.
_NEGLIGIBLE, _NEGLIGIBLE_IN_TABLES = 2e-4, 2e-3


def spectra(atoms: Atoms, positions: slice, rows: int) -> tuple[slice, Tensor]:
    """For atoms of one shape [orientations, positions] on column 0: the rows that they reach, and their series there.

    That is [2, frequencies, rows of the window, orientations * positions]: of cosines and of sines, weighted by area.
    """
    widest, finest = sorted((float(atoms.across[0, 0]), float(atoms.along[0, 0])))
    radius = 2 * math.atan(REACH / 2 / widest)
    reach = int(radius * rows / math.pi)
    window = slice(max(positions.start - reach, 0), min(positions.stop + reach, rows))
    nearest = (positions.start + 0.5) * math.pi / rows
    side = math.asin(math.sin(radius) / math.sin(nearest)) if radius < nearest else math.pi
    negligible = _NEGLIGIBLE if atoms.tables is None else _NEGLIGIBLE_IN_TABLES
    # A smooth atom needs fewer samples along a row than the picture has. Guess how many, and check.
    samples = 16 * math.ceil(finest * math.sin(min(window.stop * math.pi / rows, math.pi / 2)) + 1)
    while True:
        table = _series(atoms, rows, window, side, min(samples, 2 * rows))
        size = torch.maximum(table.amax((2, 3)), -table.amin((2, 3))).amax(0)
        kept = int((size > negligible * size.max()).nonzero().max()) + 1
        if kept < samples // 2 or samples >= 2 * rows:
            return window, table[:, :kept].contiguous()
        samples *= 2


def halves(atoms: Atoms, rays: Tensor, weights: Tensor) -> Tensor:
    """The sums and the differences of normalised atoms to the right and to the left of their meridian.

    rays: [2, columns, rows, 3], to the right and to the left. weights: [2, columns, rows], their areas.
    Returns [2, columns, rows, atoms], times the weights.
    """
    projection, kind = atoms.projection().flatten(0, 1).permute(1, 2, 0).contiguous(), atoms.kind[0, 0]
    if serve(atoms):
        from dmvc_torch.sphere.kernels import correlation

        out = rays.new_empty(*weights.shape, projection.shape[2])
        table = np.empty((0, 0)) if atoms.tables is None else atoms.tables[kind].double().numpy()
        axes, directions, areas = (each.double().contiguous().numpy() for each in (projection, rays, weights))
        correlation.halves(out.numpy(), axes, directions, areas, bool(atoms.gaussian[0, 0]), table, REACH, ANTIPODE)
        return out
    x, y, z = rays.view(-1, 3) @ projection
    values = profile(x, y, z, kind, atoms.tables).view(*weights.shape, -1)
    right, left = values * weights[..., None] * (weights.flatten() @ values.flatten(0, 2).square()).rsqrt()
    return torch.stack([right + left, right - left])


def _series(atoms: Atoms, rows: int, window: slice, side: float, samples: int) -> Tensor:
    """Sample atoms that reach `side` radians of azimuth to either side, and transform them."""
    like, stride = atoms.polar, 2 * rows / samples
    column = torch.arange(min(int(side / math.tau * samples) + 1, samples // 2) + 1, device=like.device)
    row = torch.arange(window.start, window.stop, device=like.device)
    rays = to_direction(*pixel_angles(row.to(like), torch.stack([column, -column]).to(like)[..., None] * stride, rows))
    distinct = torch.stack([column < samples // 2, column > 0])
    values = halves(atoms, rays, distinct[..., None] * area_weights(rows, like)[window, 0] * stride)
    frequency = torch.arange(samples // 2 + 1, device=like.device)[:, None]
    angle = (frequency * column % samples).to(like) * (math.tau / samples)
    return (torch.stack([angle.cos(), angle.sin()]) @ values.flatten(2)).unflatten(2, values.shape[2:])
