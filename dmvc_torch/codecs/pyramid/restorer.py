"""The restorer: a U-Net whose scales are the wavelet's levels, and which estimates the picture from its indices."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.analysis import Pyramid, compose, zero_padded
from dmvc_torch.codecs.pyramid.blending import high_pass
from dmvc_torch.codecs.pyramid.generations import Sizes
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS
from dmvc_torch.codecs.pyramid.prior import Conditioning
from dmvc_torch.codecs.pyramid.strips import in_strips, rows_of
from dmvc_torch.sideinfo.exact import box_mean
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual, log_size, soft_limit
from dmvc_torch.transform import wavelet

LEVELS = 5  # that are restored; coarser ones hold under 1% of the error
_FEATURES = 44
_OUTPUTS = 2 * BANDS + 4 * CHANNELS  # for each band a gate and an offset, and offsets for 2x2 samples of the synthesis
_OFFSET = 0.1  # steps
_BIN_MIDDLE, _MOST_GATE = 0.1, 1.05  # steps beyond a dequantised index; a sigmoid would never reach 1
_MARGIN = 4


@dataclass(frozen=True)
class Decoded:
    """A decoded picture's finest levels, in quantiser steps. Lists begin with level 1."""

    low: Tensor  # [B, 3, h, w], of the last of these levels
    details: list[Tensor]  # each [B, 9, h, w], dequantised
    predicted: list[Tensor]  # the same of the blended references, or 0
    doubts: list[Tensor]  # each [B, 1, h, w]: the uncertainty of luma's prediction, as a variance
    conditions: Tensor  # as in `Context`, for level 1
    size: tuple[int, int]  # of the picture

    def synthesise(self, details: Sequence[Tensor]) -> Tensor:
        """Invert the wavelet for these details in place of the decoded ones. Returns planes [B, 3, H, W]."""
        return compose(Pyramid(self.low, [each.unflatten(1, (CHANNELS, -1)) for each in details]), self.size)


class _Scale(nn.Module):
    """The layers of one scale, on the way down and on the way up."""

    def __init__(self, width: int, coarser: int, blocks: int) -> None:
        super().__init__()
        self.condition = Conditioning(width, width)
        self.enter = Convolution(_FEATURES, width, 3)
        self.before = Residual(width)
        self.down = Convolution(width, coarser, 2, stride=2)
        self.up = Enlargement(coarser, width)
        self.after = nn.Sequential(*(Residual(width) for _ in range(blocks)))
        self.leave = Convolution(width, _OUTPUTS, 3)
        with torch.no_grad():
            self.leave.taps.weight.mul_(0.1)

    def descend(self, bias: Tensor, *planes: Tensor) -> Tensor:
        """Take in a level's details, their prediction and its uncertainty, its views, and the finer scale, halved."""
        return in_strips(lambda rows: self._enter(bias, *rows_of(rows, *planes)), planes[0].shape[2:], _MARGIN)

    def ascend(self, bias: Tensor, skip: Tensor, coarser: Tensor | None, last: bool) -> tuple[Tensor | None, Tensor]:
        """Return this scale's features for the finer one, unless it is the last, and its outputs."""

        def features(rows: slice) -> Tensor:
            own = skip[:, :, rows] + bias
            if coarser is not None:
                own += self.up(coarser[:, :, rows.start // 2 : (rows.stop + 1) // 2])[
                    ..., : own.shape[2], : own.shape[3]
                ]
            return self.after(own)

        margin = max(_MARGIN, 2 * (len(self.after) + last))
        if last:
            return None, in_strips(lambda rows: self.leave(features(rows)).contiguous(), skip.shape[2:], margin)
        return (hidden := in_strips(features, skip.shape[2:], margin)), self.leave(hidden).contiguous()

    def _enter(
        self, bias: Tensor, details: Tensor, predicted: Tensor, uncertainty: Tensor, views: Tensor, *finer: Tensor
    ) -> Tensor:
        luma, towards = details[:, :3], predicted - details
        error = towards.unflatten(1, (CHANNELS, -1)).abs().sum(2)
        signed = soft_limit(torch.cat([details, views], 1))
        sizes = log_size(
            torch.cat(
                [
                    luma.abs(),
                    error[:, :1],
                    error[:, 1:].sum(1, True),
                    (uncertainty + 1e-4).sqrt(),
                    predicted[:, :3].abs(),
                ],
                1,
            )
        )
        features = torch.cat([signed, 2 * towards.tanh(), sizes], 1).contiguous(memory_format=torch.channels_last)
        return self.before(sum(finer, self.enter(features).add_(bias)))

    def halve(self, hidden: Tensor) -> Tensor:
        hidden = zero_padded(hidden)
        return in_strips(lambda rows: self.down(hidden[:, :, rows].relu()), hidden.shape[2:], 0, stride=2)


class Restorer(nn.Module):
    """The shipped restorer. Level 1 has its own layers, and the coarser levels share theirs."""

    dmvc_codec, dmvc_part = "pyramid", "restorer"

    def __init__(self, sizes: Sizes = Sizes()) -> None:
        super().__init__()
        each = zip(sizes.restorer, sizes.restorer_blocks, strict=True)
        self.fine, self.coarse = (_Scale(width, sizes.restorer[1], blocks) for width, blocks in each)

    def forward(self, decoded: Decoded) -> Tensor:
        """Estimate the picture's luma and chromas, [B, 3, H, W]."""
        sizes = [decoded.size, *(each.shape[2:] for each in decoded.details)]
        views, scales = _views(decoded, sizes), [self.fine, *[self.coarse] * (len(decoded.details) - 1)]
        level, others = decoded.conditions.tensor_split([1], 1)
        biases = [scale.condition(torch.cat([level + place, others], 1)) for place, scale in enumerate(scales)]
        skips: list[Tensor] = []
        for scale, (bias, _), *planes in zip(
            scales, biases, decoded.details, decoded.predicted, decoded.doubts, strict=True
        ):
            finer = [scales[len(skips) - 1].halve(skips[-1])] if skips else []
            skips.append(scale.descend(bias, *planes, views.pop(0), *finer))
        low, hidden = decoded.low, None
        for place in reversed(range(len(scales))):
            scale, details, predicted = scales[place], decoded.details[place], decoded.predicted[place]
            hidden, outputs = scale.ascend(biases[place][1], skips.pop(), hidden, last=not place)
            gates, offsets, samples = outputs.to(details.dtype).split([BANDS, BANDS, 4 * CHANNELS], 1)
            towards = self._towards(predicted, details)
            details = details.addcmul((gates - 1).sigmoid_(), towards).add_(offsets, alpha=_OFFSET)
            low = wavelet.synthesise(low, details.unflatten(1, (CHANNELS, -1)), sizes[place])
            low = low.add(functional.pixel_shuffle(samples, 2)[..., : low.shape[2], : low.shape[3]], alpha=_OFFSET)
        return low

    def _towards(self, predicted: Tensor, details: Tensor) -> Tensor:
        """Return the longest step from a dequantised index towards its prediction."""
        return (predicted - details).tanh_()


class FrameRestorer(Restorer):
    """The shipped restorer for frames that are predicted from frames. It can keep a prediction within its bin."""

    def _towards(self, predicted: Tensor, details: Tensor) -> Tensor:
        sign = details.sign()
        middle, reach = _BIN_MIDDLE * sign, 1 - 0.5 * sign.abs()
        return _MOST_GATE * (predicted - details).clamp(middle - reach, middle + reach)


def _views(decoded: Decoded, sizes: list[tuple[int, ...]]) -> list[Tensor]:
    """Show each level as a picture too, where an edge is an edge: 17 planes at the size of its bands."""
    low, views = decoded.low, []
    for level in range(len(decoded.details), 0, -1):
        details, predicted, size = decoded.details[level - 1], decoded.predicted[level - 1], sizes[level - 1]
        coarser = high_pass(low)
        low = wavelet.synthesise(low, details.unflatten(1, (CHANNELS, -1)), size)
        towards = wavelet.synthesise(0 * coarser[:, :1], (predicted - details)[:, None, :3], size)
        luma = low[:, :1]
        fine = zero_padded(torch.cat([4 * high_pass(luma), luma - box_mean(luma, 1, 3), 2 * towards], 1))
        chroma = low[:, 1:, ::2, ::2]
        views.append(torch.cat([functional.pixel_unshuffle(fine, 2), coarser, 2 * high_pass(chroma)], 1))
    return views[::-1]
