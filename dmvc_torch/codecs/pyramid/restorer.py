"""The restorer: a U-Net whose scales are the wavelet's levels, and which estimates the picture from its indices."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.blending import high_pass
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS
from dmvc_torch.codecs.pyramid.prior import Conditioning
from dmvc_torch.codecs.pyramid.strips import in_strips
from dmvc_torch.sideinfo.exact import box_mean
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual, log_size, soft_limit
from dmvc_torch.transform import wavelet

LEVELS = 5  # that are restored; coarser ones hold under 1% of the error
_FEATURES, _FINE, _COARSE = 40, 48, 64
_OUTPUTS = 2 * BANDS + 4 * CHANNELS  # for each band a gate and an offset, and offsets for 2x2 samples of the synthesis
_OFFSET = 0.1  # steps
_MARGIN = 4


@dataclass(frozen=True)
class Decoded:
    """A decoded picture's finest levels, in quantiser steps. Lists begin with level 1."""

    low: Tensor  # [B, 3, h, w], of the last of these levels
    details: list[Tensor]  # each [B, 9, h, w], dequantised
    predicted: list[Tensor]  # the same of the blended references, or 0
    conditions: Tensor  # as in `Context`, for level 1
    size: tuple[int, int]  # of the picture


class _Scale(nn.Module):
    """The layers of one scale, on the way down and on the way up."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.condition = Conditioning(width, width)
        self.enter = Convolution(_FEATURES, width, 3)
        self.before = Residual(width)
        self.down = Convolution(width, _COARSE, 2, stride=2)
        self.up = Enlargement(_COARSE, width)
        self.after = nn.Sequential(*(Residual(width) for _ in range(blocks)))
        self.leave = Convolution(width, _OUTPUTS, 3)
        with torch.no_grad():
            self.leave.taps.weight.mul_(0.1)

    def descend(self, bias: Tensor, details: Tensor, predicted: Tensor, views: Tensor, *finer: Tensor) -> Tensor:
        luma, towards = details[:, :3], predicted - details
        error = towards.unflatten(1, (CHANNELS, -1)).abs().sum(2)
        signed = soft_limit(torch.cat([details, views], 1))
        sizes = log_size(torch.cat([luma.abs(), error[:, :1], error[:, 1:].sum(1, True)], 1))
        features = torch.cat([signed, 2 * towards.tanh(), sizes], 1).contiguous(memory_format=torch.channels_last)
        return self.before(sum(finer, self.enter(features).add_(bias)))

    def ascend(self, bias: Tensor, hidden: Tensor) -> Tensor:
        return self.after(hidden + bias)


class Restorer(nn.Module):
    """Level 1 has its own layers, and the coarser levels share theirs."""

    def __init__(self) -> None:
        super().__init__()
        self.fine, self.coarse = _Scale(_FINE, 1), _Scale(_COARSE, 2)

    def forward(self, decoded: Decoded) -> Tensor:
        """Estimate the picture's luma and chromas, [B, 3, H, W]."""
        sizes = [decoded.size, *(each.shape[2:] for each in decoded.details)]
        return self._restore(decoded, 0, sizes, _views(decoded, sizes), ())[0]

    def _restore(
        self, decoded: Decoded, place: int, sizes: list[tuple[int, ...]], views: list[Tensor], finer: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        """Restore one level and all coarser ones. Returns the low band that they make up, and this scale's features."""
        scale, details, predicted = (
            self.coarse if place else self.fine,
            decoded.details[place],
            decoded.predicted[place],
        )
        height, width = details.shape[2:]
        first, second = scale.condition(torch.cat([decoded.conditions[:, :1] + place, decoded.conditions[:, 1:]], 1))
        hidden = in_strips(partial(scale.descend, first), [details, predicted, views.pop(0), *finer], _MARGIN)
        low = decoded.low
        if views:
            below = scale.down(_even(hidden).relu())
            low, coarser = self._restore(decoded, place + 1, sizes, views, (below,))
            hidden = hidden + scale.up(coarser)[..., :height, :width]
        if place:
            outputs = scale.leave(hidden := scale.ascend(second, hidden))
        else:
            outputs = in_strips(lambda own: scale.leave(scale.ascend(second, own)), [hidden], _MARGIN)
        gates, offsets, samples = outputs.contiguous().split([BANDS, BANDS, 4 * CHANNELS], 1)
        details = details + (gates - 1).sigmoid() * (predicted - details).tanh() + _OFFSET * offsets
        low = wavelet.synthesise(low, details.unflatten(1, (CHANNELS, -1)), sizes[place])
        return low + _OFFSET * functional.pixel_shuffle(samples, 2)[..., : low.shape[2], : low.shape[3]], hidden


def _views(decoded: Decoded, sizes: list[tuple[int, ...]]) -> list[Tensor]:
    """Show each level as a picture too, where an edge is an edge: 17 planes at the size of its bands."""
    low, views = decoded.low, []
    for level in range(len(decoded.details), 0, -1):
        details, predicted, size = decoded.details[level - 1], decoded.predicted[level - 1], sizes[level - 1]
        coarser = high_pass(low)
        low = wavelet.synthesise(low, details.unflatten(1, (CHANNELS, -1)), size)
        towards = wavelet.synthesise(0 * coarser[:, :1], (predicted - details)[:, None, :3], size)
        luma = low[:, :1]
        fine = _even(torch.cat([4 * high_pass(luma), luma - box_mean(luma, 1, 3), 2 * towards], 1))
        chroma = low[:, 1:, ::2, ::2]
        views.append(torch.cat([functional.pixel_unshuffle(fine, 2), coarser, 2 * high_pass(chroma)], 1))
    return views[::-1]


def _even(planes: Tensor) -> Tensor:
    height, width = planes.shape[2:]
    return functional.pad(planes, (0, width % 2, 0, height % 2)) if height % 2 or width % 2 else planes
