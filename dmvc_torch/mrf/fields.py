"""Stereo and motion between two pictures."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError
from dmvc_torch.mrf.costs import Span
from dmvc_torch.mrf.energy import Energy
from dmvc_torch.mrf.matching import best_shifts, halved, match
from dmvc_torch.mrf.occlusion import from_background, is_occluded, weighted_median
from dmvc_torch.mrf.refinement import Stiffness, refine
from dmvc_torch.precision import any_float

# Pixels times labels of one field. Max-product takes 20 bytes for each, and gradients several hundred.
STEREO_BUDGET, MOTION_BUDGET = 40_000_000, 2_000_000
_SURVEY_WIDTH, _SURVEY_REACH = 160, 0.4  # the range is found at no more than this width, within this share of it
_SURVEY_OUTLIERS, _SURVEY_MARGIN = 0.002, 1.5
_SURVEY_NEARER = 0.15  # of the range: the nearest things are often thin or steep, and a survey misses them
_MOTION_REACH = 1 / 8  # of the longer side
_MEDIAN_REACH, _MEDIAN_STRIDE = 9, 3
_FRACTIONS = Stiffness(cell=1, weight=4.0, edge=0.5, noise=3.0, steps=3, sweeps=16)  # from the training scenes


@dataclass(frozen=True)
class Disparity:
    """The left view's pixel at x is the right view's at x - disparity."""

    disparity: Tensor = field(repr=False)  # [..., H, W], also where occluded
    occluded: Tensor = field(repr=False)  # bool [..., H, W]: the right view does not confirm the match
    span: Span  # the disparities that were searched


@dataclass(frozen=True)
class Motion:
    """The first frame's pixel at (x, y) is the second's at (x, y) + flow."""

    flow: Tensor = field(repr=False)  # [..., 2, H, W], also where occluded
    occluded: Tensor = field(repr=False)  # bool [..., H, W]: the second frame does not confirm the match


@any_float
def stereo(left: Tensor, right: Tensor, span: Span | None = None, energy: Energy = Energy()) -> Disparity:
    """Find the left view's disparity in rectified pairs, by belief propagation.

    Args:
        left: Float [..., C, H, W] in 0..255.
        right: The same.
        span: The (least, most) disparity. By default it is found from the pair.
        energy: The terms to minimise. With a temperature, gradients reach their numbers.

    Returns:
        The disparity [..., H, W], with the occluded pixels and the span.

    Raises:
        DmvcError: If the shapes differ, or the span does not rise.

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> left = 255 * torch.rand(1, 24, 32)
        >>> round(float(mrf.stereo(left, left.roll(-2, -1), (0, 5)).disparity.median()))
        2
    """
    first, second = _as_batches(left, right, "views")
    span = find_span(first, second) if span is None else _as_span(span, first.shape[-1])
    (disparity, _), (occluded, _) = both_views(first, second, span, energy)
    if not energy.temperature:
        near = functional.max_pool2d(occluded.to(first.dtype), 3, 1, 1) > 0
        disparity = weighted_median(disparity, first, near, _MEDIAN_REACH, _MEDIAN_STRIDE)
        refined = refine(first, second, as_shift(-disparity), False, _FRACTIONS)
        disparity = torch.where(occluded, disparity, 0 - refined[:, 0])
    size = (*left.shape[:-3], *left.shape[-2:])
    return Disparity(disparity.clamp(*span).view(size), occluded.view(size), span)


def both_views(left: Tensor, right: Tensor, span: Span, energy: Energy, finest: int = 0) -> tuple[Tensor, Tensor]:
    """For batches [B, C, H, W]: the disparity of each view, and where it is occluded, both [2, B, H, W]."""
    # The mirrored right view has the left one's labels, so both are one batch.
    first, second = torch.cat([left, right.flip(-1)]), torch.cat([right, left.flip(-1)])
    shift = match(first, second, (0, 0), (-span[1], -span[0]), energy, STEREO_BUDGET, finest)
    occluded = is_occluded(shift.detach(), -shift.detach().roll(len(left), 0).flip(-1))
    disparity = 0 - shift[:, 0] if energy.temperature else from_background(0 - shift[:, 0], occluded)
    found, hidden = (torch.stack([each[: len(left)], each[len(left) :].flip(-1)]) for each in (disparity, occluded))
    return found, hidden


def as_shift(across: Tensor) -> Tensor:
    """Turn horizontal shifts [..., H, W] into flows [..., 2, H, W]."""
    return torch.stack([across, torch.zeros_like(across)], -3)


@any_float
def motion(first: Tensor, second: Tensor, reach: int | None = None, energy: Energy = Energy()) -> Motion:
    """Find the first frame's motion into the second, by belief propagation.

    Args:
        first: Float [..., C, H, W] in 0..255.
        second: The same.
        reach: The largest motion in pixels. The default is an eighth of the frame.
        energy: The terms to minimise.

    Returns:
        The flow [..., 2, H, W], with the occluded pixels.

    Raises:
        DmvcError: If the shapes differ, or the reach is below 1.

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> first = 255 * torch.rand(1, 24, 32)
        >>> round(float(mrf.motion(first, first.roll(2, -2), reach=3).flow[1].median()))
        2
    """
    earlier, later = _as_batches(first, second, "frames")
    flows = flow_between(torch.cat([earlier, later]), torch.cat([later, earlier]), reach, energy)
    forth, back = flows.chunk(2)
    batch, size = first.shape[:-3], first.shape[-2:]
    return Motion(forth.view(*batch, 2, *size), is_occluded(forth.detach(), back.detach()).view(*batch, *size))


def flow_between(
    first: Tensor,
    second: Tensor,
    reach: int | None,
    energy: Energy,
    budget: int = MOTION_BUDGET,
    finest: int = 0,
    stiffness: Stiffness = _FRACTIONS,
) -> Tensor:
    """Find the flow from first to second, [B, C, H, W], without the reverse flow that tells occlusions."""
    if reach is None:
        reach = max(4, round(_MOTION_REACH * max(first.shape[-2:])))
    elif not isinstance(reach, int) or reach < 1:
        raise DmvcError(f"the reach must be a whole number of pixels from 1, not {reach!r}")
    ys, xs = ((-min(reach, size), min(reach, size)) for size in first.shape[-2:])
    flow = match(first, second, ys, xs, energy, budget, finest)
    return flow if energy.temperature else refine(first, second, flow, True, stiffness)


@torch.no_grad()
def find_span(left: Tensor, right: Tensor, energy: Energy = Energy(), width: int = _SURVEY_WIDTH) -> Span:
    """The disparities, of either sign, that small copies of both views [B, C, H, W] agree on, with a margin."""
    factor = 1
    while left.shape[-1] > width and left.shape[-2] > 8:
        left, right, factor = halved(left), halved(right), 2 * factor
    reach, energy = round(_SURVEY_REACH * left.shape[-1]), replace(energy, across_segments=1.0)
    forth, back = best_shifts(
        torch.cat([left, right]), torch.cat([right, left]), (0, 0), (-reach, reach), energy
    ).chunk(2)
    # Chance matches are scattered, so a pixel counts only if its neighbours are confirmed too.
    sure = functional.max_pool2d(is_occluded(forth, back).to(left.dtype), 3, 1, 1) == 0
    low, high = [], []
    for found, confirmed in zip(-forth[:, 0], sure, strict=True):
        values = (found[confirmed] if confirmed.any() else found.new_zeros(1)).sort().values
        skipped = int(_SURVEY_OUTLIERS * len(values))
        low.append(float(values[skipped]))
        high.append(float(values[-1 - skipped]))
    nearer = _SURVEY_NEARER * (max(high) - min(low))
    return round(factor * (min(low) - _SURVEY_MARGIN)), round(factor * (max(high) + _SURVEY_MARGIN + nearer))


def _as_batches(first: Tensor, second: Tensor, name: str) -> tuple[Tensor, Tensor]:
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        raise DmvcError(f"the {name} must be tensors [..., C, H, W]")
    if first.dim() < 3 or first.shape != second.shape or not first.numel():
        raise DmvcError(f"the {name} must have one shape [..., C, H, W], not {[*first.shape]} and {[*second.shape]}")
    dtype = torch.promote_types(first.dtype, torch.float32)
    return first.reshape(-1, *first.shape[-3:]).to(dtype), second.reshape(-1, *first.shape[-3:]).to(dtype)


def _as_span(span: Span, width: int) -> Span:
    if len(span) != 2 or not all(isinstance(end, int) for end in span) or span[0] > span[1]:
        raise DmvcError(f"a range of disparities is two whole numbers, the least first, not {span!r}")
    if span[0] >= width or span[1] <= -width:
        raise DmvcError(f"disparities from {span[0]} to {span[1]} lie outside a picture of width {width}")
    return max(span[0], 1 - width), min(span[1], width - 1)
