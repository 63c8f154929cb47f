"""Finding where a reference lies: first along both axes, then in the range that the blocks ask for."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sideinfo.candidates import Window

_REACH = 0.25  # of the picture's side: disparities up to a fifth, and a margin
_LEAST_REACH, _MOST_REACH = 48, 512  # pixels
_LEFT_OUT = 0.003  # the share of the posterior to drop at each end of the range
_MARGIN = 3  # pixels
# Time grows with the range, so each pixel beyond this width must bring this share of the matches.
_FREE_WIDTH, _SHARE_PER_PIXEL = 192, 3e-4
_CHANCE = 3  # times the median over the shifts, most of which no block has


def wide_windows(width: int, height: int) -> tuple[Window, Window]:
    """Whole-pixel shifts along a horizontal and along a vertical baseline."""
    x, y = (min(max(round(side * _REACH), _LEAST_REACH), _MOST_REACH, side - 1) for side in (width, height))
    return Window(x=(-x, x)), Window(y=(-y, y))


def narrow_window(window: Window, posterior: Tensor, margin: int = _MARGIN) -> Window:
    """The part of a wide window that holds the matches in a posterior [candidates, rows, columns].

    A block that the reference does not show has a peak somewhere too, so a shift counts only as far as the
    neighbouring blocks share it.
    """
    near = functional.avg_pool1d(posterior.flatten(1).T[None], 3, 1, 1)[0].T.view_as(posterior)
    across = near[:, :, 1:] * near[:, :, :-1]
    square = (across[:, 1:] * across[:, :-1]).pow(0.5).sum((1, 2))
    mass = (square - _CHANCE * square.median()).clamp(min=0) + 1e-12
    share = mass.cumsum(0) / mass.sum()
    first, last = torch.stack([(share < _LEFT_OUT).sum(), (share < 1 - _LEFT_OUT).sum()]).tolist()
    if last - first > _FREE_WIDTH * window.fineness:
        first, last = (first + end for end in _worth_searching(share[first : last + 1], window.fineness))
    horizontal = window.shape[0] == 1
    low, high = window.x if horizontal else window.y
    margin *= window.fineness
    span = max(low, low + first - margin), min(high, low + last + margin)
    return Window(span, window.y, window.fineness) if horizontal else Window(window.x, span, window.fineness)


def _worth_searching(share: Tensor, fineness: int) -> tuple[int, int]:
    """The first and last candidate of the best range. share: the cumulative posterior."""
    pixel = torch.arange(len(share), device=share.device) / fineness
    gain = share - share[:, None] - _SHARE_PER_PIXEL * (pixel - pixel[:, None] - _FREE_WIDTH).relu()
    return divmod(int(gain.argmax()), len(share))
