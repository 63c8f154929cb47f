"""Filters and sampling that give the same bits on every device, so that hard choices can rest on them.

IEEE 754 fixes the result of a single sum, product or quotient. It does not fix the order of a reduction or of a
convolution, so these functions use those only on whole numbers, where no order rounds.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

Root = Callable[[Tensor], Tensor]

SUBPIXELS = 16  # `Sampler` takes positions in whole 16ths of a sample


def padded(planes: Tensor, margin: int) -> Tensor:
    """Repeat the edges of planes [..., h, w]."""
    flat = functional.pad(planes.flatten(0, -3)[None], (margin,) * 4, "replicate")
    return flat.view(*planes.shape[:-2], *flat.shape[-2:])


def box_sum(planes: Tensor, radius: int, spacing: int = 1) -> Tensor:
    """Sum planes [..., h, w] over a square of 2 radius + 1 samples a side, which lie `spacing` apart."""
    total = padded(planes, radius * spacing)
    for dim in (-2, -1):
        first, second, *rest = (total.narrow(dim, n * spacing, planes.shape[dim]) for n in range(2 * radius + 1))
        total = first + second
        for each in rest:
            total += each
    return total


def box_mean(planes: Tensor, radius: int, spacing: int = 1) -> Tensor:
    return box_sum(planes, radius, spacing).mul_(1 / (2 * radius + 1) ** 2)


def neighbours(planes: Tensor, distance: int = 1) -> list[Tensor]:
    """Return what lies so far to the left, to the right, above and below each sample."""
    (height, width), wide = planes.shape[-2:], padded(planes, distance)
    corners = (distance, 0), (distance, 2 * distance), (0, distance), (2 * distance, distance)
    return [wide[..., top : top + height, left : left + width] for top, left in corners]


def summed(values: Tensor, dim: int) -> Tensor:
    """Sum a few values along a dimension, in their order."""
    first, *rest = values.unbind(dim)
    return sum(rest, first)


def folded(values: Tensor) -> Tensor:
    """Sum many values along the last dimension, in a fixed order: by adding its halves until one is left."""
    size = 1 << (values.shape[-1] - 1).bit_length()
    values = functional.pad(values, (0, size - values.shape[-1]))
    while (size := size // 2) > 0:
        values = values[..., :size] + values[..., size:]
    return values[..., 0]


def doubled(planes: Tensor, size: tuple[int, ...]) -> Tensor:
    """Interpolate planes [..., h, w] linearly to a size of up to (2 h, 2 w). The even samples are the given ones."""
    for dim in (-1, -2):
        count = planes.shape[dim]
        following = torch.cat([planes.narrow(dim, 1, count - 1), planes.narrow(dim, count - 1, 1)], dim)
        planes = torch.stack([planes, (planes + following) * 0.5], dim).flatten(dim - 1, dim)
    return planes[..., : size[0], : size[1]]


def positions(like: Tensor) -> Tensor:
    """Return x and y of each sample of planes [..., h, w], as [2, h, w]."""
    rows, columns = (torch.arange(side, dtype=like.dtype, device=like.device) for side in like.shape[-2:])
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"))


class Sampler:
    """Samples planes of small whole numbers [N, C, H, W] bilinearly, with 0 outside them.

    They are padded to powers of two. Then `grid_sample` scales positions without rounding.
    """

    def __init__(self, planes: Tensor) -> None:
        right, below = ((1 << (side - 1).bit_length()) - side for side in (planes.shape[-1], planes.shape[-2]))
        self._planes = functional.pad(planes, (0, right, 0, below))

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """Sample at x and y, [N, K, h, w]. Returns [N, K, C, h, w]."""
        return sample(self._planes, x, y, "bilinear", "zeros")


def sample(planes: Tensor, x: Tensor, y: Tensor, mode: str = "bicubic", outside: str = "border") -> Tensor:
    """Sample any planes [N, C, H, W] at x and y, [N, K, h, w], differentiably. Returns [N, K, C, h, w].

    Unlike `Sampler`, this rounds.
    """
    sides = planes.shape[-1], planes.shape[-2]
    grid = torch.stack([each * (2 / side) + (1 / side - 1) for each, side in zip((x, y), sides, strict=True)], -1)
    if len(grid) == 1:  # a CPU shares only the batch among its threads
        return functional.grid_sample(planes.expand(x.shape[1], -1, -1, -1), grid[0], mode, outside, False)[None]
    found = functional.grid_sample(planes, grid.flatten(1, 2), mode, outside, False)
    return found.unflatten(2, x.shape[1:3]).transpose(1, 2)


def root(values: Tensor) -> Tensor:
    """Take a correctly rounded square root in float32. Torch's own, on a CPU, is often a last bit off."""
    if values.device.type in ("cpu", "cuda"):
        return values.double().sqrt_().to(values.dtype)
    return mended_root(values)


def mended_root(values: Tensor) -> Tensor:
    """Take `root` on a device that may lack float64, with one Newton step.

    Its residual is exact, from halves of 12 bits (Dekker 1971), and it is taken a little low, since such a step always
    lands high. A test goes through every mantissa.
    """
    near = values.sqrt()
    with torch.no_grad():
        high = near * 4097
        high -= high - near
        low = near - high
        step = (values - high * high - (high + high) * low - low * low) / (near + near).clamp_(min=1e-30)
        step -= step.abs() * 2**-23
    return near + step


def host_root(values: Tensor) -> Tensor:
    """Take torch's own root on the CPU, as the decoders of short-form receipts did."""
    return values.cpu().sqrt().to(values.device)
