"""Full-range BT.601 YCbCr with 4:2:0 chroma, as in JPEG."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.transform.ycbcr import BLUE, BLUE_RANGE, BT601, GREEN, MID_GREY, RED, RED_RANGE

_LUMA_WEIGHTS = (19595, 38470, 7471)  # in 1/65536; with these, `to_grey` equals Pillow's convert("L")


def to_grey(picture: Tensor) -> Tensor:
    """uint8 [..., 1 or 3, H, W] to uint8 [..., 1, H, W], in integers, so that every machine agrees."""
    if picture.shape[-3] == 1:
        return picture
    red, green, blue = (picture[..., c : c + 1, :, :].int() * weight for c, weight in enumerate(_LUMA_WEIGHTS))
    return ((red + green + blue + 2**15) >> 16).to(torch.uint8)


def to_planes(picture: Tensor) -> list[Tensor]:
    """Float [..., C, H, W] in 0..255 to planes around 0: luma [..., 1, H, W] and, for RGB, chroma at half the size."""
    if picture.shape[-3] == 1:
        return [picture - MID_GREY]
    half = functional.avg_pool2d(picture, 2, ceil_mode=True)
    return [luma_of(picture).sub_(MID_GREY), _chroma(half, luma_of(half))]


def from_planes(planes: list[Tensor], matrix: tuple[float, float] = BT601) -> Tensor:
    """The inverse of `to_planes`, with chroma interpolated. Returns float [..., C, H, W], not clamped.

    matrix: the shares of red and of blue in luma.
    """
    luma = planes[0] + MID_GREY
    if len(planes) == 1:
        return luma
    height, width = luma.shape[-2:]
    chroma = functional.interpolate(planes[1].reshape(-1, *planes[1].shape[-3:]), scale_factor=2, mode="bicubic")
    chroma = chroma[..., :height, :width].reshape(*luma.shape[:-3], 2, height, width)
    return _rgb(luma, chroma, *matrix)


def to_ycbcr(picture: Tensor) -> Tensor:
    """As `to_planes`, with chroma at the full size: [..., C, H, W]."""
    if picture.shape[-3] == 1:
        return picture - MID_GREY
    luma = luma_of(picture)
    return torch.cat([luma - MID_GREY, _chroma(picture, luma)], dim=-3)


def from_ycbcr(planes: Tensor) -> Tensor:
    luma = planes[..., :1, :, :] + MID_GREY
    return luma if planes.shape[-3] == 1 else _rgb(luma, planes[..., 1:, :, :])


def _chroma(picture: Tensor, luma: Tensor) -> Tensor:
    return torch.cat([(picture[..., 2:, :, :] - luma) / BLUE_RANGE, (picture[..., :1, :, :] - luma) / RED_RANGE], -3)


def _rgb(luma: Tensor, chroma: Tensor, of_red: float = RED, of_blue: float = BLUE) -> Tensor:
    blue, red = luma + 2 * (1 - of_blue) * chroma[..., :1, :, :], luma + 2 * (1 - of_red) * chroma[..., 1:, :, :]
    return torch.cat([red, (luma - of_red * red - of_blue * blue) / (1 - of_red - of_blue), blue], dim=-3)


def luma_of(picture: Tensor) -> Tensor:
    """Float [..., 3, H, W] to [..., 1, H, W]."""
    red, green, blue = picture.split(1, dim=-3)
    return (red * RED).add_(green, alpha=GREEN).add_(blue, alpha=BLUE)
