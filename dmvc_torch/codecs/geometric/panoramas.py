"""A caller's panoramas and masks, checked and brought onto the sphere's grid."""

from numbers import Integral

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.geometric import RESOLUTIONS
from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.codecs.poses import require_panorama
from dmvc_torch.errors import DmvcError
from dmvc_torch.sphere.grid import mean_of, resize
from dmvc_torch.transform.colour import from_ycbcr, to_grey, to_ycbcr

_CHROMA_WEIGHT = 0.75  # errors in colour show less
_BLACK = 4  # what JPEG leaves of 0


def as_rows(resolution: object) -> int:
    least, most = RESOLUTIONS
    if not isinstance(resolution, Integral) or not least <= int(resolution) <= most:
        raise DmvcError(f"the resolution must be a whole number of rows from {least} to {most}, not {resolution!r}")
    return int(resolution)


def as_mask(mask: object) -> Tensor:
    """bool [H, W], true where the mask is white. Its size need not be the picture's."""
    name = f"the mask {picture_name(mask, '')}".rstrip()
    pixels = to_grey(as_picture(mask, name))[0]
    require_panorama(pixels, name)
    if not pixels.any():
        raise DmvcError(f"{name} is all black, so nothing is seen")
    return pixels > pixels.max() // 2  # some tools write masks as 0 and 1


def onto_grid(picture: Tensor, rows: int, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """A uint8 panorama as float64 [C, rows, 2 * rows], and where it is seen, unless that is everywhere.

    Without a mask, black rows at the top and the bottom are not seen, as beyond the mirror of a catadioptric camera.
    What is not seen becomes 0, and does not bleed into the rest.
    """
    if mask is None:
        lit = picture.amax((0, 2)) > _BLACK
        seen = ((lit.cumsum(0) > 0) & (lit.flip(0).cumsum(0).flip(0) > 0) | ~lit.any())[:, None].expand_as(picture[0])
    else:
        seen = stretch_mask(mask.to(picture.device), *picture.shape[1:])
    if seen.all():
        return shrink(picture, rows), None
    share = shrink(seen[None], rows)
    covered = share[0] > 0.5
    if not covered.any():
        if mask is None:  # a thin line on black
            return shrink(picture, rows), None
        raise DmvcError(f"the mask leaves nothing to see at {rows} rows")
    return shrink(picture * seen, rows) / share.clamp(min=0.5) * covered, None if covered.all() else covered


def reference_on_grid(picture: Tensor, rows: int, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """A reference's channels less their means, and 1 where it is seen. Black beyond the coded view's mask is not."""
    if mask is not None:
        mask = stretch_mask(mask.to(picture.device), *picture.shape[1:]) | (picture.amax(0) > _BLACK)
    pixels, covered = onto_grid(picture, rows, mask)
    seen = torch.ones_like(pixels[0]) if covered is None else covered.to(pixels)
    planes = to_channels(pixels)
    return (planes - mean_of(planes, seen)[:, None, None]) * seen, seen


def to_channels(pixels: Tensor) -> Tensor:
    """Luma and weighted chroma around 0, which share their atoms."""
    planes = to_ycbcr(pixels)
    return torch.cat([planes[:1], planes[1:] * _CHROMA_WEIGHT])


def from_channels(planes: Tensor) -> Tensor:
    return from_ycbcr(torch.cat([planes[:1], planes[1:] / _CHROMA_WEIGHT]))


def shrink(picture: Tensor, rows: int) -> Tensor:
    """[C, H, W] of any dtype to float64 on the grid; one channel at a time, which bounds the memory."""
    return torch.stack([resize(channel.double(), rows, 2 * rows) for channel in picture])


def stretch_mask(mask: Tensor, height: int, width: int) -> Tensor:
    return functional.interpolate(mask[None, None].byte(), (height, width), mode="nearest-exact")[0, 0].bool()
