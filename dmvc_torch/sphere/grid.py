"""Pictures on the sphere, as equirectangular tensors [..., rows, 2 * rows].

Pixel (row v, column u) has the polar angle (v + 1/2) pi / rows and the azimuth (u + 1/2) pi / rows - pi. The axes are
x to the right, y forward (the middle column) and z up.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.precision import any_float

_CUBIC_REACH = 2  # pixels


def rows_of(picture: Tensor) -> int:
    if picture.dim() < 2 or picture.shape[-1] != 2 * picture.shape[-2] or not picture.is_floating_point():
        raise DmvcError(
            f"a picture on the sphere is float [..., rows, 2 * rows], not {picture.dtype} {[*picture.shape]}"
        )
    return picture.shape[-2]


def to_direction(polar: Tensor, azimuth: Tensor) -> Tensor:
    """Unit vectors [..., 3] from angles in radians."""
    parts = polar.sin() * azimuth.sin(), polar.sin() * azimuth.cos(), polar.cos()
    return torch.stack(torch.broadcast_tensors(*parts), dim=-1)


def to_angles(direction: Tensor) -> tuple[Tensor, Tensor]:
    """The polar angle and the azimuth of vectors [..., 3] of any length."""
    x, y, z = direction.movedim(-1, 0).contiguous()  # atan2 is several times slower on strided values
    y = torch.where((x == 0) & (y == 0), 1e-12, y)  # a pole has no azimuth, and would have no gradient
    return torch.atan2(torch.hypot(x, y), z), torch.atan2(x, y)


def pixel_angles(row: Tensor, column: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    return (row + 0.5) * (math.pi / rows), (column + 0.5) * (math.pi / rows) - math.pi


@any_float
def directions(rows: int, like: Tensor | None = None) -> Tensor:
    """Compute the unit vector of each pixel of the equirectangular grid.

    Args:
        rows: The grid's height.
        like: A tensor with the dtype and the device to use.

    Returns:
        [rows, 2 * rows, 3], with x to the right, y forward and z up.

    Example:
        >>> from dmvc_torch import sphere
        >>> sphere.directions(16).shape
        torch.Size([16, 32, 3])
    """
    return to_direction(*pixel_angles(_count(rows, like)[:, None], _count(2 * rows, like), rows))


@any_float
def area_weights(rows: int, like: Tensor | None = None) -> Tensor:
    """Compute the solid angle of a pixel in each row.

    Args:
        rows: The grid's height.
        like: A tensor with the dtype and the device to use.

    Returns:
        [rows, 1]. All pixels sum to 4 pi.

    Example:
        >>> from dmvc_torch import sphere
        >>> round(float(32 * sphere.area_weights(16).sum()), 2)
        12.57
    """
    side = math.pi / rows
    return ((_count(rows, like)[:, None] + 0.5) * side).sin() * (2 * math.sin(side / 2) * side)


def integrate(picture: Tensor) -> Tensor:
    """The integral over the sphere, [...]."""
    return (picture * area_weights(rows_of(picture), picture)).sum((-2, -1))


def mean_of(picture: Tensor, seen: Tensor) -> Tensor:
    """The mean by area where `seen` is 1, [...]."""
    return integrate(picture * seen) / integrate(seen)


def pad(picture: Tensor, margin: int) -> Tensor:
    """Continue a picture [..., H, W] across the seam, and across each pole down the opposite meridian."""
    half_turn = picture.shape[-1] // 2
    north, south = (cap.flip(-2).roll(half_turn, -1) for cap in (picture[..., :margin, :], picture[..., -margin:, :]))
    tall = torch.cat([north, picture, south], dim=-2)
    return torch.cat([tall[..., -margin:], tall, tall[..., :margin]], dim=-1)


@any_float
def sample(picture: Tensor, direction: Tensor, mode: str = "bicubic") -> Tensor:
    """Read a panorama in any directions, across its seam and its poles.

    Args:
        picture: Float [channels, H, W].
        direction: Vectors [..., 3] of any length.
        mode: "bicubic" or "bilinear".

    Returns:
        [channels, ...], differentiable in the picture and in the directions.

    Example:
        >>> import torch
        >>> from dmvc_torch import sphere
        >>> picture = torch.rand(3, 16, 32)
        >>> torch.allclose(sphere.sample(picture, sphere.directions(16)), picture, atol=1e-3)
        True
    """
    height, width = picture.shape[-2:]
    if _has_kernel(picture, direction, mode):
        from dmvc_torch.sphere.kernels import sampling

        padded, rays = (
            each.detach().contiguous().numpy() for each in (pad(picture, _CUBIC_REACH), direction.reshape(-1, 3).T)
        )
        out = picture.new_empty(len(picture), *direction.shape[:-1])
        sampling.sample(padded, _CUBIC_REACH, rays, mode == "bicubic", out.view(len(out), -1).numpy())
        return out
    polar, azimuth = to_angles(direction)
    x = azimuth * (width / (width + 2 * _CUBIC_REACH) / math.pi)
    y = (polar - math.pi / 2) * (2 * height / (height + 2 * _CUBIC_REACH) / math.pi)
    places = torch.stack([x, y], dim=-1).view(1, 1, -1, 2)
    values = functional.grid_sample(pad(picture, _CUBIC_REACH)[None], places, mode, "border", align_corners=False)
    return values.view(len(picture), *direction.shape[:-1])


@any_float
def resize(picture: Tensor, height: int, width: int) -> Tensor:
    """Scale a panorama with no seam: bicubically, and with a low-pass filter where it shrinks.

    Args:
        picture: Float [..., H, W].
        height: The new height.
        width: The new width.

    Returns:
        [..., height, width].

    Example:
        >>> import torch
        >>> from dmvc_torch import sphere
        >>> sphere.resize(torch.rand(3, 16, 32), 8, 16).shape
        torch.Size([3, 8, 16])
    """
    if picture.shape[-2:] == (height, width):
        return picture
    margin = min(_CUBIC_REACH * -(-picture.shape[-2] // height) + 1, picture.shape[-2])
    down, across = (
        _cubic_weights(before, after, margin, picture)
        for before, after in zip(picture.shape[-2:], (height, width), strict=True)
    )
    return down @ pad(picture, margin) @ across.T


def _has_kernel(picture: Tensor, direction: Tensor, mode: str) -> bool:
    usual = picture.dim() == 3 and min(picture.shape[1:]) >= _CUBIC_REACH and direction.shape[-1:] == (3,)
    doubles = picture.dtype == direction.dtype == torch.float64 and min(picture.numel(), direction.numel()) > 0
    return usual and doubles and mode in ("bicubic", "bilinear") and runs_compiled(picture, direction)


def _cubic_weights(before: int, after: int, margin: int, like: Tensor) -> Tensor:
    """[after, before + 2 * margin]: Keys' kernel."""
    centres = (_count(after, like)[:, None] + 0.5) * (before / after) - 0.5 + margin
    x = ((_count(before + 2 * margin, like) - centres).abs() / max(before / after, 1)).clamp(max=2)
    weights = torch.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    return weights / weights.sum(1, keepdim=True)


def _count(count: int, like: Tensor | None) -> Tensor:
    if like is None:
        return torch.arange(count, dtype=torch.get_default_dtype())
    return torch.arange(count, dtype=like.dtype, device=like.device)
