"""Running a local function on strips of rows, so that a large picture's temporary tensors stay small."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from dmvc_torch.devices import release_free_memory

Planes = TypeVar("Planes")  # a tensor [..., h, w], or a dataclass of such

_POSITIONS = 2**16  # of a strip, unless its margins would then be much of it
_ROWS_PER_MARGIN = 10
_LARGE, _STRIPS_PER_RELEASE = 2**20, 3  # the first in positions


def in_strips(function: Callable[[slice], Planes], size: Sequence[int], margin: int, stride: int = 1) -> Planes:
    """Compute a function of some rows for all rows. No result may depend on rows more than an even `margin` away.

    stride: the rows that give one row of the result.
    """
    height, width = size
    count = max(1, height // max(_POSITIONS // width, _ROWS_PER_MARGIN * margin, 2))
    if count == 1:
        return function(slice(0, height))
    whole: list[Tensor] = []
    for number, (start, stop) in enumerate(
        itertools.pairwise([*(height * n // count // 2 * 2 for n in range(count)), height])
    ):
        if height * width >= _LARGE and number % _STRIPS_PER_RELEASE == 0:
            release_free_memory()
        first = max(0, start - margin)
        found: Any = function(slice(first, min(height, stop + margin)))
        parts = [found] if isinstance(found, Tensor) else [*vars(found).values()]
        whole = whole or [_like(each, height // stride) for each in parts]
        for into, each in zip(whole, parts, strict=True):
            own = each[..., (start - first) // stride : (stop - first) // stride, :]
            into[..., start // stride : stop // stride, :] = own
    return whole[0] if isinstance(found, Tensor) else replace(found, **dict(zip(vars(found), whole, strict=True)))  # type: ignore[return-value]


def rows_of(rows: slice, *planes: Tensor) -> list[Tensor]:
    return [each[..., rows, :] for each in planes]


def _like(part: Tensor, height: int) -> Tensor:
    """Allocate so many rows, with the channels last if the part has them so."""
    if part.dim() == 4 and part.stride(1) == 1:
        return part.new_empty(len(part), height, part.shape[3], part.shape[1]).permute(0, 3, 1, 2)
    return part.new_empty(*part.shape[:-2], height, part.shape[-1])
