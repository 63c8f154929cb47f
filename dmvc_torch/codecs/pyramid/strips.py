"""Running a local function on strips of rows: a CPU's threads share them, and their temporary tensors stay small."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from dmvc_torch import parallel
from dmvc_torch.devices import release_free_memory

Planes = TypeVar("Planes")  # a tensor [..., h, w], or a dataclass of such

_POSITIONS = 2**15  # of a strip, unless its margins would then be much of it
_GPU_POSITIONS = 2**22  # a GPU has strips only where a picture would not fit otherwise
_ROWS_PER_MARGIN, _FEWEST_PER_MARGIN = 12, 5  # the second, if a thread would be idle otherwise
_LEAST_POSITIONS = 2**12  # for a thread
_LARGE, _STRIPS_PER_RELEASE = 2**20, 4  # the first in positions


def in_strips(function: Callable[[slice], Planes], like: Tensor, margin: int, stride: int = 1) -> Planes:
    """Compute a function of some rows for all rows of planes like these.

    No result may depend on rows more than an even `margin` away. stride: the rows that give one row of the result.
    """
    (height, width), on_host = like.shape[-2:], like.device.type == "cpu"
    count = max(1, height // max((_POSITIONS if on_host else _GPU_POSITIONS) // width, _ROWS_PER_MARGIN * margin, 2))
    most = min(height // max(_FEWEST_PER_MARGIN * margin, 2), height * width // _LEAST_POSITIONS)
    count = even if (even := -(-count // parallel.threads()) * parallel.threads()) <= most else max(count, most)
    if count == 1:
        return function(slice(0, height))
    whole: list[Tensor] = []
    kind, lock, ends = list[Any](), threading.Lock(), [*(height * n // count // 2 * 2 for n in range(count)), height]

    def compute(strip: tuple[int, tuple[int, int]]) -> None:
        number, (start, stop) = strip
        if on_host and height * width >= _LARGE and number % _STRIPS_PER_RELEASE == 0:
            release_free_memory()
        first = max(0, start - margin)
        found: Any = function(slice(first, min(height, stop + margin)))
        parts = [found] if isinstance(found, Tensor) else [*vars(found).values()]
        with lock:
            if not whole:
                whole.extend(_like(each, height // stride) for each in parts)
                kind.append(
                    whole[0]
                    if isinstance(found, Tensor)
                    else replace(found, **dict(zip(vars(found), whole, strict=True)))
                )
        for into, each in zip(whole, parts, strict=True):
            own = each[..., (start - first) // stride : (stop - first) // stride, :]
            into[..., start // stride : stop // stride, :] = own

    parallel.each(compute, [*enumerate(itertools.pairwise(ends))])
    return kind[0]


def rows_of(rows: slice, *planes: Tensor) -> list[Tensor]:
    return [each[..., rows, :] for each in planes]


def _like(part: Tensor, height: int) -> Tensor:
    """Allocate so many rows, with the channels last if the part has them so."""
    if part.dim() == 4 and part.stride(1) == 1:
        return part.new_empty(len(part), height, part.shape[3], part.shape[1]).permute(0, 3, 1, 2)
    return part.new_empty(*part.shape[:-2], height, part.shape[-1])
