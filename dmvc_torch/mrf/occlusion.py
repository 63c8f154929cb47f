"""Pixels that the other picture does not show."""

import torch
from torch import Tensor

from dmvc_torch.transform.resampling import is_inside, pixel_places, read_at

_ROUND_TRIP = 0.7513  # pixels by which the way there and back may miss; odd, so that rounding never decides
_PER_PIXEL = 0.01  # and more for each pixel of the way
_LIKE = 8.0  # grey levels, over which a colour's weight in a median falls
_PIXELS_AT_ONCE = 2**13


def is_occluded(forth: Tensor, back: Tensor) -> Tensor:
    """Check forward against backward shifts [B, 2, H, W]. Returns where they disagree, [B, H, W]."""
    places = pixel_places(forth) + forth
    miss, way = (torch.hypot(*each.unbind(1)) for each in (forth + read_at(back, places), forth))
    return (miss > _ROUND_TRIP + _PER_PIXEL * way) | ~is_inside(places, forth.shape[-2:])[:, 0]


def from_background(disparity: Tensor, occluded: Tensor) -> Tensor:
    """What is hidden lies behind: each occluded pixel of [B, H, W] gets the farther of its row's nearest seen ones."""
    column = torch.arange(disparity.shape[-1], device=disparity.device)

    def from_the_left(values: Tensor, hidden: Tensor) -> Tensor:
        nearest = torch.where(hidden, -1, column).cummax(-1).values
        return values.gather(-1, nearest.clamp(min=0)).masked_fill(nearest < 0, torch.inf)

    behind = torch.minimum(
        from_the_left(disparity, occluded), from_the_left(disparity.flip(-1), occluded.flip(-1)).flip(-1)
    )
    return torch.where(behind.isinf(), disparity, behind)


def weighted_median(disparity: Tensor, pictures: Tensor, chosen: Tensor, reach: int, stride: int) -> Tensor:
    """At the chosen pixels, the median of a window, in which pixels of like colour count most."""
    batch, y, x = chosen.nonzero(as_tuple=True)
    height, width = disparity.shape[-2:]
    offsets = torch.arange(-reach, reach + 1, stride, device=disparity.device)
    colours, medians = pictures.movedim(1, -1).flatten(0, 2), []
    for b, row, column in zip(*(each.split(_PIXELS_AT_ONCE) for each in (batch, y, x)), strict=True):
        rows, columns = (row[:, None] + offsets).clamp(0, height - 1), (column[:, None] + offsets).clamp(0, width - 1)
        window = (((b[:, None] * height + rows) * width)[:, :, None] + columns[:, None]).flatten(1)
        unlike = (colours[window] - colours[(b * height + row) * width + column, None]).abs().mean(-1)
        values, order = disparity.flatten()[window].sort(1)
        running = (unlike / -_LIKE).exp().gather(1, order).cumsum(1)
        medians.append(values.gather(1, (running < 0.4999 * running[:, -1:]).sum(1, keepdim=True))[:, 0])
    return disparity.index_put((batch, y, x), torch.cat(medians))
