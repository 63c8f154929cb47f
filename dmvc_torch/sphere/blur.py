"""A low-pass filter on the sphere, with no seam and across the poles."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.sphere.grid import rows_of

_NEGLIGIBLE = 1e-15  # a tap or a response below this is lost in the rounding of the transforms


def blur(picture: Tensor, sigma: float) -> Tensor:
    """Nearly a Gaussian of sigma radians around each pixel: along its meridian, then along its parallel."""
    rows = rows_of(picture)
    if picture.dtype == torch.float64 and runs_compiled(picture):
        from dmvc_torch.sphere.kernels.blur import filter_series

        series = torch.fft.rfft(picture).contiguous()
        filter_series(torch.view_as_real(series).view(-1, rows, 2 * rows + 2).numpy(), *_kernel_tables(rows, sigma))
        return torch.fft.irfft(series)
    down, across = _responses(rows, sigma, picture)
    meridians = torch.cat([picture[..., :rows], picture[..., rows:].flip(-2)], dim=-2)  # whole great circles
    meridians = _filter(meridians.mT, down).mT
    return _filter(torch.cat([meridians[..., :rows, :], meridians[..., rows:, :].flip(-2)], dim=-1), across)


def _responses(rows: int, sigma: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """The frequency responses along a meridian, [rows + 1], and along each parallel, [rows, rows + 1].

    They are those of the discrete Gaussian, whose taps are positive however narrow it is.
    """
    side, count = math.pi / rows, torch.arange(rows + 1, dtype=like.dtype, device=like.device)
    fall = ((count * side).cos() - 1) / side**2
    on_parallel = (sigma / ((count[:rows, None] + 0.5) * side).sin()).clamp(max=math.pi)
    return (sigma**2 * fall).exp(), (on_parallel.square() * fall).exp()


def _filter(circles: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(circles) * response)


@lru_cache(maxsize=32)
def _kernel_tables(rows: int, sigma: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The taps and the response that `filter_series` takes."""
    down, across = (
        each.numpy() for each in _responses(rows, sigma, torch.zeros((), dtype=torch.float64, device="cpu"))
    )
    taps = np.fft.irfft(down)[: rows + 1]
    taps[[0, rows]] /= 2  # each of these is one row, which the kernel meets from both sides
    taps = taps[: np.flatnonzero(taps > _NEGLIGIBLE).max() + 1]
    kept = np.count_nonzero(across.max(0) > _NEGLIGIBLE)
    return np.pad(taps, (0, len(taps) % 2)), across[:, :kept].repeat(2, axis=1)
