"""Finding where a reference lies: first along both axes, then in the range that the blocks ask for."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sideinfo.candidates import Window

_REACH = 0.25  # of the picture's side: disparities up to a fifth, and a margin
_LEAST_REACH, _MOST_REACH = 48, 512  # pixels
_LEFT_OUT = 0.003  # the share of the posterior to drop at each end of the range
MARGIN = 3  # pixels
# Time grows with the range, so each pixel beyond this width must bring this share of the matches.
_FREE_WIDTH, _SHARE_PER_PIXEL = 192, 3e-4
_PADDING, _FREE_PADDING = 1.3, 12  # how much wider than its own a shared window may be: a factor, and candidates
_CHANCE = 3  # times the median over the shifts, most of which no block has


def wide_windows(width: int, height: int) -> tuple[Window, Window]:
    """Whole-pixel shifts along a horizontal and along a vertical baseline."""
    x, y = (min(max(round(side * _REACH), _LEAST_REACH), _MOST_REACH, side - 1) for side in (width, height))
    return Window(x=(-x, x)), Window(y=(-y, y))


def narrow_window(window: Window, posterior: Tensor) -> Window:
    """The part of a wide window that holds the matches in a posterior [candidates, rows, columns]."""
    return window_holding(window, matched_share(posterior).cpu(), MARGIN)


def matched_share(posterior: Tensor) -> Tensor:
    """The share of the matches up to each candidate.

    A block that the reference does not show has a peak somewhere too, so a shift counts only as far as the
    neighbouring blocks share it.
    """
    near = functional.avg_pool1d(posterior.flatten(1).T[None], 3, 1, 1)[0].T.view_as(posterior)
    across = near[:, :, 1:] * near[:, :, :-1]
    square = (across[:, 1:] * across[:, :-1]).pow(0.5).sum((1, 2))
    mass = (square - _CHANCE * square.median(0).values).clamp(min=0) + 1e-12
    return mass.cumsum(0) / mass.sum()


def window_holding(window: Window, share: Tensor, margin: int) -> Window:
    """Narrow a window to the range of its `matched_share`, and a margin."""
    first, last = int((share < _LEFT_OUT).sum()), int((share < 1 - _LEFT_OUT).sum())
    if last - first > _FREE_WIDTH * window.fineness:
        first, last = (first + end for end in _worth_searching(share[first : last + 1], window.fineness))
    horizontal = window.shape[0] == 1
    low, high = window.x if horizontal else window.y
    margin *= window.fineness
    span = max(low, low + first - margin), min(high, low + last + margin)
    return Window(span, window.y, window.fineness) if horizontal else Window(window.x, span, window.fineness)


def shared_windows(windows: list[Window]) -> list[Window | None]:
    """For each window along one axis, one that also holds similar ones, or None if there are none."""
    groups: list[tuple[Window, list[int]]] = []
    for place in sorted(range(len(windows)), key=lambda place: -max(windows[place].shape)):
        window = windows[place]
        for number, (shared, places) in enumerate(groups):
            x, y = ((min(a[0], b[0]), max(a[1], b[1])) for a, b in ((shared.x, window.x), (shared.y, window.y)))
            both = Window(x, y, window.fineness)
            narrow = max(both.shape) <= _PADDING * max(window.shape) + _FREE_PADDING
            if narrow and min(both.shape) == 1 and (shared.shape[0] > 1) == (window.shape[0] > 1):
                groups[number] = both, [*places, place]
                break
        else:
            groups.append((window, [place]))
    found = {place: shared for shared, places in groups if len(places) > 1 for place in places}
    return [found.get(place) for place in range(len(windows))]


def _worth_searching(share: Tensor, fineness: int) -> tuple[int, int]:
    """The first and last candidate of the best range. share: the cumulative posterior."""
    pixel = torch.arange(len(share), device=share.device) / fineness
    gain = share - share[:, None] - _SHARE_PER_PIXEL * (pixel - pixel[:, None] - _FREE_WIDTH).relu()
    return divmod(int(gain.argmax()), len(share))
