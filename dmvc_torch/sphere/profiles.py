"""Generating functions as tables, so that any function can make atoms and a checkpoint holds no code."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError

REACH = 3.5  # in an atom's own coordinates; beyond it, an edge is below 1/8000 of its peak, and a table is 0
SAMPLES = 29  # along each axis, a quarter apart: they hold waves down to a length of 1/2
FINER = 4  # the samples of a lookup table for each of those
_FADE = 0.5  # the width of the rim in which a function is brought to 0

Generator = Callable[[Tensor, Tensor], Tensor]


def grid(like: Tensor) -> tuple[Tensor, Tensor]:
    """The u and the v of a profile's samples, [SAMPLES, SAMPLES] each."""
    v, u = torch.meshgrid(*[_axis(SAMPLES, like)] * 2, indexing="ij")
    return u.contiguous(), v.contiguous()


def tabulate(generator: Generator, shapes: int, like: Tensor) -> Tensor:
    """Sample a function of u and v, which returns one shape or all. Returns [shapes, v, u]."""
    u, v = grid(like)
    try:
        values = generator(u, v)
    except (TypeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise DmvcError(f"a generating function takes two tensors {[*u.shape]}, u and v: {cause}") from error
    if not isinstance(values, Tensor) or values.shape not in (u.shape, (1, *u.shape), (shapes, *u.shape)):
        found = [*values.shape] if isinstance(values, Tensor) else type(values).__name__
        raise DmvcError(f"for u and v {[*u.shape]}, a generating function of {shapes} shape(s) returned {found}")
    return values.to(like).expand(shapes, -1, -1)


def is_odd(profiles: Tensor) -> Tensor:
    """Whether each profile has more energy in its part that is odd in u: a step, and not a ridge."""
    return (profiles.detach() * profiles.detach().flip(-1)).sum((-2, -1)) < 0


def symmetric(profiles: Tensor) -> Tensor:
    """Make profiles even in v, and even or odd in u. Half a turn then changes at most an atom's sign."""
    even_along = (profiles + profiles.flip(-2)) / 2
    return (even_along + even_along.flip(-1) * (1 - 2 * is_odd(even_along).to(profiles))[:, None, None]) / 2


def lookup_tables(profiles: Tensor) -> Tensor:
    """Interpolate profiles by sinc, and add the Gaussian. Returns [shapes + 1, v from 0 up, u]."""
    coarse, fine = _axis(SAMPLES, profiles), _axis(FINER * (SAMPLES - 1) + 1, profiles)
    finer, half = torch.sinc((fine[:, None] - coarse) / (coarse[1] - coarse[0])), len(fine) // 2
    radius = torch.hypot(fine[half:, None], fine)
    tables = torch.cat([finer[half:] @ symmetric(profiles) @ finer.T, 2 * (-radius.square()).exp()[None]])
    rim = REACH - 1.5 * (fine[1] - fine[0])  # so that a cell which crosses the reach is 0 at all its corners
    return tables * ((rim - radius) / _FADE).clamp(0, 1)


def look_up(tables: Tensor, number: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """Read the tables with these numbers bilinearly. Differentiable in the tables and in the coordinates."""
    count, height, _ = tables.shape
    row = (v.abs() * ((height - 1) / REACH)).clamp(max=height - 1) + number * height
    places = torch.stack([u / REACH, row * (2 / (count * height - 1)) - 1], dim=-1)
    tall = tables.view(1, 1, count * height, -1)
    return functional.grid_sample(tall, places.view(1, 1, -1, 2), padding_mode="border", align_corners=True).view_as(u)


def _axis(samples: int, like: Tensor) -> Tensor:
    return (torch.arange(samples, dtype=like.dtype, device=like.device) - samples // 2) * (REACH / (samples // 2))
