"""Pictures and fields at other sizes and places. A place or a shift is [..., 2, H, W], with x and y in pixels."""

import torch
from torch import Tensor
from torch.nn import functional

_TRUSTED = 0.25  # of a sample's weight, from which a place counts as covered


def resize(values: Tensor, size: tuple[int, ...]) -> Tensor:
    """[..., h, w] to [..., *size], bilinearly."""
    stack = values.reshape(1, -1, *values.shape[-2:])
    return functional.interpolate(stack, size, mode="bilinear").view(*values.shape[:-2], *size)


def pool(values: Tensor, side: int) -> Tensor:
    """The means of squares: [..., H, W] to [..., H / side, W / side], rounded up."""
    if side == 1:
        return values
    pooled = functional.avg_pool2d(values.reshape(-1, *values.shape[-2:]), side, ceil_mode=True)
    return pooled.view(*values.shape[:-2], *pooled.shape[-2:])


def summed(grid: Tensor, side: int = 2) -> Tensor:
    """The sums of whole squares, also of integers: [..., H, W] to [..., H / side, W / side]."""
    return grid.unflatten(-2, (-1, side)).sum(-2).unflatten(-1, (-1, side)).sum(-1)


def repeated(grid: Tensor, side: int = 2) -> Tensor:
    """Each entry of [..., H, W] as a square."""
    return grid.repeat_interleave(side, -1).repeat_interleave(side, -2)


def smooth(values: Tensor, reach: float) -> Tensor:
    """Means over the last two dimensions, weighted by exp(-distance / reach) along each."""
    down, across = (decay(size, reach, values) for size in values.shape[-2:])
    return (down / down.sum(1, keepdim=True)) @ (values @ (across / across.sum(0)))


def decay(size: int, reach: float, like: Tensor) -> Tensor:
    """exp(-distance / reach) between the places of a line, [size, size]."""
    place = torch.arange(size, dtype=like.dtype, device=like.device)
    distance = (place - place[:, None]).abs() / reach
    return (-distance).exp() * (distance < 12)


def gradient(pictures: Tensor) -> Tensor:
    """[..., H, W] to [..., 2, H, W], along x and y."""
    padded = functional.pad(pictures.reshape(-1, *pictures.shape[-2:]), (1, 1, 1, 1), "replicate")
    both = torch.stack([padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]], 1)
    return both.mul_(0.5).view(*pictures.shape[:-2], 2, *pictures.shape[-2:])


def pixel_places(like: Tensor) -> Tensor:
    """The place of each pixel of [..., H, W]: [2, H, W]."""
    y, x = (torch.arange(size, dtype=like.dtype, device=like.device) for size in like.shape[-2:])
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))


def is_inside(places: Tensor, size: tuple[int, ...]) -> Tensor:
    """Whether places lie in a picture of this height and width: [..., 1, H, W]."""
    x, y = places.split(1, -3)
    return (x > -0.51) & (x < size[1] - 0.49) & (y > -0.51) & (y < size[0] - 0.49)


def read_at(planes: Tensor, places: Tensor, mode: str = "bilinear") -> Tensor:
    """Planes [..., C, H, W] at places [..., 2, h, w]: [..., C, h, w]. Outside, the border goes on."""
    height, width = planes.shape[-2:]
    x, y = places.expand(*planes.shape[:-3], -1, -1, -1).reshape(-1, *places.shape[-3:]).unbind(1)
    grid = torch.stack([(2 * x + 1) / width - 1, (2 * y + 1) / height - 1], -1)
    seen = functional.grid_sample(planes.reshape(-1, *planes.shape[-3:]), grid, mode, "border", align_corners=False)
    return seen.view(*planes.shape[:-2], *seen.shape[-2:])


def read_along(planes: Tensor, shift: Tensor, mode: str = "bilinear") -> Tensor:
    """What lies `shift` away from each pixel."""
    return read_at(planes, pixel_places(shift) + shift, mode)


def splat(values: Tensor, places: Tensor, priority: Tensor, size: tuple[int, ...]) -> Tensor:
    """Carry values [B, C, H, W] to places in a picture of this size, and fill the gaps from around them.

    Where several arrive, they are weighted by their priority [B, 1, H, W].
    """
    corner = places.floor()
    (x, y), (right, below) = corner.long().flatten(2).split(1, 1), (places - corner).flatten(2).split(1, 1)
    load = torch.cat([values * priority, priority, torch.ones_like(priority)], 1).flatten(2)
    total = load.new_zeros(*load.shape[:2], size[0] * size[1])
    for column, across in ((x, 1 - right), (x + 1, right)):
        for row, down in ((y, 1 - below), (y + 1, below)):
            inside = (column >= 0) & (column < size[1]) & (row >= 0) & (row < size[0])
            index = ((row * size[1] + column) * inside).expand_as(load)
            total = total.scatter_add(2, index, load * (across * down * inside))
    carried, weight, cover = total.unflatten(2, size).split([values.shape[1], 1, 1], 1)
    return fill(carried / (weight + 1e-20), (cover / _TRUSTED).clamp(max=1))


def fill(values: Tensor, trust: Tensor) -> Tensor:
    """Values [..., C, H, W] where their trust [..., 1, H, W] is 1, and means of ever wider surroundings where not."""
    if max(values.shape[-2:]) == 1:
        return values
    share = pool(trust, 2)
    coarse = fill(pool(values * trust, 2) / (share + 1e-9), (4 * share).clamp(max=1))
    return resize(coarse, values.shape[-2:]).lerp(values, trust)
