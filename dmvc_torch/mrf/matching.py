"""Where one picture's pixels lie in another, from coarse to fine. Pictures are [B, C, H, W], shifts [B, 2, H, W]."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.mrf.costs import Span, match_costs
from dmvc_torch.mrf.energy import Energy
from dmvc_torch.mrf.propagation import propagate
from dmvc_torch.mrf.refinement import Stiffness, refine
from dmvc_torch.mrf.segments import joined
from dmvc_torch.transform.resampling import pool, read_along, resize

_UNIT = 24  # of int16 costs. With the default energy, a slope is 40 of them
_LARGEST_TERM = 1500  # beyond it, the sum of four messages and a cost might not fit int16
_BETWEEN_LEVELS = Stiffness(cell=1, weight=6.0, edge=0.5, noise=3.0, steps=1, sweeps=12)
_CORRECTION = 2  # labels to each side, at the levels that only correct a coarser one


def match(first: Tensor, second: Tensor, ys: Span, xs: Span, energy: Energy, budget: int, finest: int = 0) -> Tensor:
    """Shifts within the spans, to a fraction of a pixel.

    The pictures are halved until pixels times labels fit the budget, and at least `finest` times. Down to that size,
    each finer level has a few labels around the coarser result. Below it there is only `refine`.
    """
    pyramid, vertical = [(first, second)], ys != (0, 0)

    def scaled(span: Span) -> Span:
        factor = 2 ** (len(pyramid) - 1)
        return span[0] // factor, -(-span[1] // factor)

    def volume() -> int:
        return pyramid[-1][0].shape[-2:].numel() * math.prod(high - low + 1 for low, high in map(scaled, (ys, xs)))

    while (volume() > budget or len(pyramid) <= finest) and min(pyramid[-1][0].shape[-2:]) > 4:
        pyramid.append((halved(pyramid[-1][0]), halved(pyramid[-1][1])))
    shift = best_shifts(*pyramid[-1], scaled(ys), scaled(xs), energy)
    around = (-_CORRECTION, _CORRECTION)
    for level in range(len(pyramid) - 2, -1, -1):
        shift = refine(*pyramid[level + 1], shift, vertical, _BETWEEN_LEVELS)
        height, width = pyramid[level][0].shape[-2:]
        shift = 2 * resize(shift, (2 * shift.shape[-2], 2 * shift.shape[-1]))[..., :height, :width]
        if level >= finest:
            seen = read_along(pyramid[level][1], shift, "bicubic")
            change = best_shifts(pyramid[level][0], seen, around if vertical else (0, 0), around, energy)
            shift = change + read_along(shift, change)
    return shift


def best_shifts(first: Tensor, second: Tensor, ys: Span, xs: Span, energy: Energy) -> Tensor:
    """One field with a label for each whole shift: the best label, or with a temperature the mean one."""
    rows, columns = (high - low + 1 for low, high in (ys, xs))
    costs, slope, ceiling = (
        match_costs(first, second, ys, xs, energy),
        energy.smoothness.slope,
        energy.smoothness.ceiling,
    )
    weights = None
    if isinstance(energy.across_segments, Tensor) or energy.across_segments != 1:
        across, down = (each + ~each * (energy.across_segments * first.new_ones(())) for each in joined(first))
        weights = across, down
    if not energy.temperature:
        unit = min(_UNIT, _LARGEST_TERM / max(float(slope), float(ceiling), 1))
        costs = ((each.detach() * unit).clamp_(max=_LARGEST_TERM).add_(0.499).short() for each in costs)
        slope, ceiling = slope * unit, ceiling * unit
    volume = torch.cat(list(costs)).unflatten(0, (rows, columns)).movedim(2, 0)
    belief = propagate(
        volume if rows > 1 else volume[:, 0],
        slope,
        ceiling,
        weights=weights,
        temperature=energy.temperature,
        iterations=energy.iterations,
        label_dims=1 + (rows > 1),
    ).flatten(1, -3)
    label = torch.arange(rows * columns, device=first.device)
    shifts = torch.stack([xs[0] + label % columns, ys[0] + label // columns]).to(first.dtype)
    if energy.temperature:
        return torch.einsum("blhw,cl->bchw", (belief / -energy.temperature).softmax(1), shifts)
    order = shifts.abs().sum(0).argsort(stable=True)  # of equal labels the shortest wins, on any device
    rank = order.argsort().to(torch.int16).view(-1, 1, 1)
    return shifts[:, order][:, (belief.clamp_(max=1).mul_(len(label)).add_(rank)).amin(1).long()].movedim(0, 1)


def halved(pictures: Tensor) -> Tensor:
    """Halve pictures with the filter 1 3 3 1, against aliasing."""
    height, width = pictures.shape[-2:]
    padded = functional.pad(pictures, (1, 1 + width % 2, 1, 1 + height % 2), "replicate")
    return pool(functional.avg_pool2d(functional.avg_pool2d(padded, 2, 1), 2, 1), 2)
