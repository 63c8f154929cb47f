"""Mean-shift segments (Comaniciu and Meer 2002), as a cue to where a field may jump."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.precision import any_float

_REACH, _STRIDE = 4, 2  # of the window, in pixels
_BANDWIDTH = 10.0  # grey levels
_SAME = 2.5  # neighbours whose modes lie closer are of one segment
_ITERATIONS = 3


@any_float
def segments(pictures: Tensor) -> Tensor:
    """Segment pictures by mean shift.

    Args:
        pictures: Float [..., C, H, W] in 0..255.

    Returns:
        Each pixel's segment as the number of its first pixel, int64 [..., H, W].

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> halves = torch.tensor([0.0, 0.0, 200.0, 200.0]).expand(1, 4, 4)
        >>> mrf.segments(halves)[0].tolist()
        [0, 0, 2, 2]
    """
    across, down = joined(pictures.reshape(-1, *pictures.shape[-3:]).float())
    height, width = pictures.shape[-2:]
    numbers = torch.arange(len(across) * height * width, device=pictures.device).view(-1, height, width)
    first, second = (
        torch.cat([by_row[across], by_column[down]])
        for by_row, by_column in ((numbers[..., :-1], numbers[:, :-1]), (numbers[..., 1:], numbers[:, 1:]))
    )
    root = numbers.flatten()
    while not torch.equal(root[first], root[second]):  # each round at least halves the parts of a segment
        ends = torch.stack([root[first], root[second]])
        root = root.scatter_reduce(0, ends.amax(0), ends.amin(0), "amin")
        while not torch.equal(root, higher := root[root]):
            root = higher
    return (root % (height * width)).view(*pictures.shape[:-3], height, width)


def joined(pictures: Tensor) -> tuple[Tensor, Tensor]:
    """Whether neighbours in [B, C, H, W] climb to one mode: across [B, H, W - 1] and down [B, H - 1, W]."""
    modes = _modes(pictures.detach())
    across, down = (modes.diff(dim=dim).square().mean(1) < _SAME**2 - 1e-6 for dim in (-1, -2))
    return across, down


def _modes(pictures: Tensor) -> Tensor:
    """Each colour moves to the mean of the like ones in its window, which stays where it is."""
    height, width = pictures.shape[-2:]
    padded, modes = functional.pad(pictures, (_REACH,) * 4, "replicate"), pictures
    corners = range(0, 2 * _REACH + 1, _STRIDE)
    for _ in range(_ITERATIONS):
        pull, total = torch.zeros_like(pictures), torch.full_like(pictures[:, :1], 1e-6)
        for top in corners:
            for left in corners:
                difference = padded[..., top : top + height, left : left + width] - modes
                weight = (1 - difference.square().mean(1, keepdim=True) / _BANDWIDTH**2).clamp_(min=0)
                pull.addcmul_(weight, difference)
                total += weight
        modes = modes + pull / total
    return modes
