"""Finding where a reference lies: first along both axes, then in the range that the blocks ask for."""

import torch
from torch import Tensor

from dmvc_torch.sideinfo.candidates import Window

_REACH = 0.25  # of the picture's side: disparities up to a fifth, and a margin
_LEAST_REACH, _MOST_REACH = 48, 512  # pixels
_LEFT_OUT = 0.006  # the share of the posterior to drop at each end of the range
_MARGIN = 2  # pixels


def wide_windows(width: int, height: int) -> tuple[Window, Window]:
    """Whole-pixel shifts along a horizontal and along a vertical baseline."""
    x, y = (min(max(round(side * _REACH), _LEAST_REACH), _MOST_REACH, side - 1) for side in (width, height))
    return Window(x=(-x, x)), Window(y=(-y, y))


def narrow_window(window: Window, mass: Tensor) -> Window:
    """The part of a wide window that holds nearly all of the posterior's mass [candidates]."""
    share = mass.cumsum(0) / mass.sum()
    first, last = torch.stack([(share < _LEFT_OUT).sum(), (share < 1 - _LEFT_OUT).sum()]).tolist()
    horizontal = window.shape[0] == 1
    low, high = window.x if horizontal else window.y
    margin = _MARGIN * window.fineness
    span = max(low, low + first - margin), min(high, low + last + margin)
    return Window(span, window.y, window.fineness) if horizontal else Window(window.x, span, window.fineness)
