"""Where the target's blocks are looked for in the reference."""

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.mrf.fields import find_span
from dmvc_torch.mrf.matching import halved
from dmvc_torch.mrf.quadtree import CELL, SIDES
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.transform.dct import pad_to_blocks
from dmvc_torch.transform.resampling import summed

Matches = list[tuple[Tensor, Tensor]]  # by level: each block's shift, int64 [2, rows, columns], and its squared error

MOST_SHIFT = 2000  # pixels; DPCM codes differences up to twice that
_SURVEY_WIDTH, _TRIAL_SIDE, _ACROSS = 120, 256, 4  # pixels of the small copies
_AT_ONCE = 2**20  # differences, so that they stay in the cache


def as_window(search: object, size: tuple[int, ...]) -> Window:
    """Check a caller's (least, most), or one such pair for x and one for y. size: the height and the width."""
    try:
        given = np.array(search)
    except ValueError:
        given = np.zeros(0)
    if given.dtype.kind != "i" or given.shape not in ((2,), (1, 2), (2, 2)) or (np.diff(given) < 0).any():
        raise DmvcError(f"the search is a least and a most shift in pixels, for x or for x and y, not {search!r}")
    reaches = [min(each, MOST_SHIFT) for each in size[::-1]]
    spans = [each.clip(-reach, reach).tolist() for each, reach in zip(given.reshape(-1, 2), reaches, strict=False)]
    x, *y = ((low, high) for low, high in spans)
    return Window(x, y[0]) if y else Window(x)


def find_window(target: Tensor, reference: Tensor, across: bool) -> Window:
    """For float pictures [H, W]: the baseline's axis, the range along it, and across it a range or just one offset."""
    pair = small = torch.stack([target, reference])[:, None]
    factor, trials = 1, []
    while max(small.shape[-2:]) > _TRIAL_SIDE and min(small.shape[-2:]) > 2 * SIDES[0]:
        small, factor = halved(small), 2 * factor
    for upright in (False, True):
        first, second = (each.mT if upright else each for each in small)
        low, high = find_span(first[None], second[None], width=_SURVEY_WIDTH)
        best = best_blocks(first[0], second[0], Window((-high, -low), (-_ACROSS, _ACROSS)))
        least, middle, most = (
            (factor * best[1][0][1].float())
            .quantile(first.new_tensor([0.3, 0.5, 0.7]), interpolation="nearest")
            .tolist()
        )
        offsets = (int(least) - (factor + 1) // 2, int(most) + (factor + 1) // 2) if across else (int(middle),) * 2
        spans = (-factor * high, -factor * low), offsets
        trials.append((mismatch(best), spans[::-1] if upright else spans))
    return as_window(min(trials)[1], pair.shape[-2:])


def best_blocks(target: Tensor, reference: Tensor, window: Window) -> Matches:
    """The best of all whole shifts, for float pictures [H, W]."""
    target = pad_to_blocks(target, SIDES[0])
    (height, width), (left, right), (top, bottom) = target.shape, window.x, window.y
    columns = torch.arange(left, right + width, device=target.device).clamp(0, reference.shape[1] - 1)
    rows = torch.arange(top, bottom + height, device=target.device).clamp(0, reference.shape[0] - 1)
    shifted, count = reference[rows][:, columns].unfold(1, width, 1).transpose(0, 1), max(1, _AT_ONCE // target.numel())
    best: dict[int, tuple[Tensor, Tensor]] = {}
    for y in sorted(range(top, bottom + 1), key=abs):
        for start in range(0, right - left + 1, count):
            error = summed((shifted[start : start + count, y - top : y - top + height] - target).square_(), CELL)
            for level in reversed(range(len(SIDES))):
                least, x = error.min(0)
                shift = torch.stack([x + left + start, torch.full_like(x, y)])
                held, lowest = best.get(level, (shift, least))
                best[level] = torch.where(least < lowest, shift, held), torch.minimum(least, lowest)
                error = summed(error) if level else error
    return [best[level] for level in range(len(SIDES))]


def mismatch(best: Matches) -> float:
    """Estimate the bits that the errors of `best_blocks` would cost, up to a factor."""
    return float((best[1][1] / SIDES[1] ** 2).log1p().mean())
