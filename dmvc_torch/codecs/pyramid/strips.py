"""Running a local function on strips of rows, so that a large picture's activations stay small."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_POSITIONS = 2**16  # of a strip, unless its margins would then be much of it
_ROWS_PER_MARGIN = 16


def strips(size: Sequence[int], margin: int) -> list[tuple[slice, slice]]:
    """Divide rows into strips. Returns each one's rows with its margins, and its own rows within those; all even."""
    height, width = size
    count = max(1, height // max(_POSITIONS // width, _ROWS_PER_MARGIN * margin))
    edges = [height * n // count // 2 * 2 for n in range(count)] + [height]
    found = []
    for start, stop in itertools.pairwise(edges):
        first = max(0, start - margin)
        found.append((slice(first, min(height, stop + margin)), slice(start - first, stop - first)))
    return found


def in_strips(function: Callable[..., Tensor], planes: Sequence[Tensor], margin: int) -> Tensor:
    """Compute `function(*planes)`, [B, C, h, w], if each result depends on no rows more than `margin` away."""
    if len(parts := strips(planes[0].shape[-2:], margin)) == 1:
        return function(*planes)
    return torch.cat([function(*(each[..., rows, :] for each in planes))[..., own, :] for rows, own in parts], -2)
