"""Small tables that stay on their device, so that no loop copies them there again."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_KEPT = 256
_tables: dict[Hashable, Tensor] = {}


def table(device: torch.device, dtype: torch.dtype, make: Callable[..., Any], *arguments: Hashable) -> Tensor:
    """`make(*arguments)`, an array or nested numbers, as a tensor. It is shared, so never write to it."""
    if (found := _tables.pop(key := (device, dtype, make, arguments), None)) is None:
        with torch.inference_mode(False):  # or training could not use it afterwards
            found = torch.tensor(make(*arguments), dtype=dtype, device="cpu").to(device)
        if type(found) is not Tensor:  # such as a tracer's, which ends with its trace
            return found
        if len(_tables) >= _KEPT:
            _tables.pop(list(_tables)[0], None)  # noqa: RUF015 (another thread may change it meanwhile)
    _tables[key] = found
    return found


def constant(values: tuple[float, ...], like: Tensor, single: bool = False) -> Tensor:
    """Numbers as a shared tensor, with the device and the dtype of `like`.

    single rounds them to float32 first, as the frozen arithmetic of some decoder models does.
    """
    return table(like.device, like.dtype, np.array, values, np.float32 if single else np.float64)


def all_tables() -> list[Tensor]:
    """List those that are kept now."""
    return [*_tables.copy().values()]
