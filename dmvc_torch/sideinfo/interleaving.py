"""A CPU's kernel for `unet.channels_last`. Torch's own copy misses the cache where a width is a power of two."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.compiled.jit import kernel

_AT_ONCE = 64  # positions


def interleaved(planes: Tensor) -> Tensor:
    """Copy planes [B, C, H, W] so that their channels are last in memory."""
    found = torch.empty_like(planes, memory_format=torch.channels_last)
    _interleave(planes.detach().contiguous().flatten(2).numpy(), found.permute(0, 2, 3, 1).reshape(-1).numpy())
    return found


@kernel
def _interleave(planes: NDArray[np.float32], found: NDArray[np.float32]) -> None:
    pictures, channels, positions = planes.shape
    for picture in range(pictures):
        for first in range(0, positions, _AT_ONCE):
            for channel in range(channels):
                own, to = (
                    planes[picture, channel, first : first + _AT_ONCE],
                    (picture * positions + first) * channels + channel,
                )
                for n in range(len(own)):
                    found[np.uintp(to + n * channels)] = own[n]
