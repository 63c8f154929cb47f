"""A small U-Net that works at 1/2, 1/4 and 1/8 of the picture's size; the last is the grid of blocks."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.ldpc.engine import runs_compiled

_LEAST_CHANNELS, _LEAST_POSITIONS = 16, 512  # for the kernels
_MAY_ROUND_OTHERWISE = ContextVar("may round otherwise", default=False)


@contextmanager
def fastest_convolutions() -> Iterator[None]:
    """Allow Winograd's kernel. Models that were released without it keep their arithmetic."""
    token = _MAY_ROUND_OTHERWISE.set(True)
    try:
        yield
    finally:
        _MAY_ROUND_OTHERWISE.reset(token)


class Convolution(nn.Module):
    """A convolution whose weight is a matrix, as Muon needs it, laid out channels last, as a CPU runs it fastest.

    With a stride of 2 it halves the size; otherwise it keeps it.
    """

    def __init__(self, inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1) -> None:
        super().__init__()
        self.size, self.stride, self.dilation = size, stride, dilation
        self.taps = nn.Linear(size * size * inputs, outputs)

    def forward(self, features: Tensor, rectified: bool = False, plus: Tensor | None = None) -> Tensor:
        """Convolve; then rectify, and add."""
        if self._suits_the_kernel(features):
            from dmvc_torch.sideinfo.winograd import convolve

            return convolve(features, self.taps.weight, self.taps.bias, rectified, plus)
        weight = self.taps.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        padding = self.dilation * (self.size - self.stride) // 2
        found = functional.conv2d(features, weight, self.taps.bias, self.stride, padding, self.dilation)
        found = found.relu_() if rectified else found
        return found if plus is None else found.add_(plus)

    def _suits_the_kernel(self, features: Tensor) -> bool:
        if torch.compiler.is_compiling() or not _MAY_ROUND_OTHERWISE.get() or torch.is_autocast_enabled("cpu"):
            return False
        plain = (self.size, self.stride, self.dilation, features.dtype) == (3, 1, 1, torch.float32)
        large = min(features.shape[1], self.taps.out_features) >= _LEAST_CHANNELS
        return (
            plain
            and large
            and math.prod(features.shape[2:]) >= _LEAST_POSITIONS
            and runs_compiled(features, self.taps.weight)
        )


class Enlargement(nn.Module):
    """Doubles the size: each place gives four."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.places = nn.Linear(inputs, 4 * outputs)

    def forward(self, features: Tensor) -> Tensor:
        batch, _, height, width = features.shape
        places = self.places(features.permute(0, 2, 3, 1)).view(batch, height, width, 2, -1).transpose(2, 3)
        return places.reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.first = Convolution(width, width, 3, dilation=dilation)
        self.second = Convolution(width, width, 3)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features, rectified=True), plus=features)


class UNet(nn.Module):
    """(pictures [B, C, H, W], block features [B, C, H/8, W/8], conditions [B, C]) to (per pixel, per block)."""

    def __init__(self, pictures: int, blocks: int, conditions: int, outputs: int, widths: tuple[int, int, int]) -> None:
        super().__init__()
        self.widths = fine, middle, coarse = widths
        self.condition = nn.Sequential(nn.Linear(conditions, 64), nn.SiLU(), nn.Linear(64, sum(widths)))
        self.place_in_block = nn.Parameter(torch.zeros(fine, 4, 4))
        self.enter = Convolution(pictures, fine, 4, stride=2)
        self.enter_blocks = Convolution(blocks, coarse, 1)
        self.fine_in = Convolution(fine, fine, 3)
        self.down_to_middle = Convolution(fine, middle, 2, stride=2)
        self.middle_in = Residual(middle)
        self.down_to_coarse = Convolution(middle, coarse, 2, stride=2)
        self.coarse = nn.Sequential(Residual(coarse), Residual(coarse, dilation=2))
        self.up_to_middle = Enlargement(coarse, middle)
        self.middle_out = Residual(middle)
        self.up_to_fine = Enlargement(middle, fine)
        self.fine_out = Convolution(fine, fine, 3)
        self.leave = Convolution(fine, 4 * outputs, 3)
        self.summarise = Convolution(middle, coarse, 2, stride=2)
        with torch.no_grad():
            self.leave.taps.weight.mul_(0.1)

    def forward(self, pictures: Tensor, blocks: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        pictures, blocks = (each.contiguous(memory_format=torch.channels_last) for each in (pictures, blocks))
        fine_bias, middle_bias, coarse_bias = self.condition(conditions)[..., None, None].split(self.widths, dim=1)
        fine = self.enter(pictures).add_(fine_bias)
        place = self.place_in_block.to(fine.dtype).permute(1, 2, 0).repeat(*blocks.shape[-2:], 1).permute(2, 0, 1)
        fine = fine + self.fine_in((fine + place).relu_()).relu_()
        middle = self.middle_in(self.down_to_middle(fine).add_(middle_bias))
        coarse = self.coarse(self.down_to_coarse(middle.relu()).add_(self.enter_blocks(blocks)).add_(coarse_bias))
        middle = self.middle_out(middle + self.up_to_middle(coarse))
        fine = fine + self.up_to_fine(middle)
        fine = fine + self.fine_out(fine.relu()).relu_()
        per_pixel = functional.pixel_shuffle(self.leave(fine).contiguous(), 2)
        return per_pixel, (coarse + self.summarise(middle)).relu_()


def channels_last(parts: Sequence[Tensor]) -> Tensor:
    """Join planes [B, C, H, W] along their channels, and lay them out for a convolution."""
    planes = torch.cat([*parts], 1)
    if planes.dtype != torch.float32 or not runs_compiled(planes) or math.prod(planes.shape[2:]) < _LEAST_POSITIONS:
        return planes.contiguous(memory_format=torch.channels_last)
    from dmvc_torch.sideinfo.interleaving import interleaved

    return interleaved(planes)


def soft_limit(values: Tensor) -> Tensor:
    """Linear near 0, and like a square root beyond a few units."""
    return values * values.abs().mul_(0.5).add_(1).rsqrt_()


def log_size(size: Tensor) -> Tensor:
    return (8 * size).add_(1).log_().mul_(0.5)
