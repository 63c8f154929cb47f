"""How well pixels match."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.mrf.energy import Energy
from dmvc_torch.precision import any_float
from dmvc_torch.transform.resampling import is_inside, pixel_places

Span = tuple[int, int]  # the least and the most

# The neighbours that a pixel is compared with: a census that is gradual, to bear noise.
_PATTERN = tuple(
    (y, x) for y in range(-2, 3) for x in range(-2, 3) if (x or y) and ((x + y) % 2 == 0 or abs(x) + abs(y) == 1)
)
_DISTINCT = 1.25  # grey levels, beyond which a neighbour is simply brighter or darker
_STEPS = 3  # of a comparison, to each side: their sum over the pattern fits int8
_AT_ONCE = 2**16  # costs, so that they stay in the cache
_UNSEEN_PIXEL, _UNSEEN_PATTERN = 4.0, 0.45  # a place outside the picture counts as a poor match, not as none


@any_float
def dissimilarity(first: Tensor, second: Tensor, vertical: bool = False) -> Tensor:
    """Compute the sampling-insensitive dissimilarity of Birchfield and Tomasi (1998).

    It is the distance of a pixel from the range of values that the other picture has within half a pixel, taken both
    ways; the smaller counts.

    Args:
        first: Float [..., C, H, W].
        second: The same.
        vertical: Look half a pixel up and down too, as eq. 8 of Yang et al. does.

    Returns:
        The mean over the channels, [..., H, W].

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> ramp = torch.arange(4.0).view(1, 1, 4)
        >>> float(mrf.dissimilarity(ramp, ramp + 0.5).max())
        0.0
    """
    return _between(_bounds(first, vertical), _bounds(second, vertical))


def match_costs(first: Tensor, second: Tensor, ys: Span, xs: Span, energy: Energy) -> Iterator[Tensor]:
    """The costs [shifts, B, H, W] of finding first's pixels in second, [B, C, H, W]: by rows, some shifts at a time."""
    height, width = first.shape[-2:]
    vertical, margins = ys != (0, 0), (max(0, -xs[0]), max(0, xs[1]), max(0, -ys[0]), max(0, ys[1]))
    own, other = ([*_bounds(each, vertical), *([_pattern(each)] if energy.pattern else [])] for each in (first, second))
    other = [functional.pad(each, margins) for each in other]
    places = pixel_places(other[0])
    places[0] -= margins[0]
    places[1] -= margins[2]
    seen, unseen = is_inside(places, (height, width))[0], energy.pixel(first.new_tensor(_UNSEEN_PIXEL))
    if energy.pattern:
        unseen = unseen + energy.pattern(first.new_tensor(_UNSEEN_PATTERN))
    windows = [each.unfold(-1, width, 1).movedim(-2, 0) for each in (*other, seen[None])]
    start, stop, count = margins[0] + xs[0], margins[0] + xs[1] + 1, max(1, _AT_ONCE // first[:, 0].numel())
    for top in range(margins[2] + ys[0], margins[2] + ys[1] + 1):
        for left in range(start, stop, count):
            *shifted, inside = (each[left : min(left + count, stop), ..., top : top + height, :] for each in windows)
            cost = energy.pixel(_between(own[:3], shifted[:3]))
            if energy.pattern:
                unlike = (shifted[3] - own[3]).abs_().sum(-3, dtype=torch.int8)
                cost = cost + energy.pattern(unlike.to(cost.dtype) / (2 * _STEPS * len(_PATTERN)))
            yield torch.where(inside, cost, unseen)


def _pattern(picture: Tensor) -> Tensor:
    """Compute the census transform: how each pixel compares with its neighbours, int8 [B, neighbours, H, W]."""
    grey = picture.detach().mean(1, keepdim=True) * (_STEPS / _DISTINCT)
    height, width = grey.shape[-2:]
    padded = functional.pad(grey, (2, 2, 2, 2), "replicate")
    around = (padded[..., 2 + y : 2 + y + height, 2 + x : 2 + x + width] for y, x in _PATTERN)
    return torch.cat([(each - grey).mul_(1.001).clamp_(-_STEPS, _STEPS).round_().to(torch.int8) for each in around], 1)


def _bounds(picture: Tensor, vertical: bool) -> list[Tensor]:
    """The picture, and the least and the most that it has within half a pixel."""
    low = high = picture
    for dim in (-1, -2) if vertical else (-1,):
        size = picture.shape[dim]
        padded = torch.cat([picture.narrow(dim, 0, 1), picture, picture.narrow(dim, size - 1, 1)], dim)
        for start in (0, 2):
            halfway = (picture + padded.narrow(dim, start, size)) / 2
            low, high = torch.minimum(low, halfway), torch.maximum(high, halfway)
    return [picture, low, high]


def _between(first: list[Tensor], second: list[Tensor]) -> Tensor:
    forth, back = (
        (own[0] - own[0].clamp(other[1], other[2])).abs() for own, other in ((first, second), (second, first))
    )
    return torch.minimum(forth, back).sum(-3) / forth.shape[-3]
