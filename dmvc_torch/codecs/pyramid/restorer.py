"""The restorer: a U-Net whose scales are the wavelet's levels, and which estimates the picture from its indices."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.analysis import Pyramid, compose, zero_padded
from dmvc_torch.codecs.pyramid.blending import high_pass
from dmvc_torch.codecs.pyramid.generations import GENERATIONS, Sizes
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, MID_GREY
from dmvc_torch.codecs.pyramid.prior import Conditioning
from dmvc_torch.codecs.pyramid.strips import in_strips, rows_of
from dmvc_torch.sideinfo.exact import box_mean
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual, channels_last, log_size, soft_limit
from dmvc_torch.transform import wavelet
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.tiling import Tiling

LEVELS = 5  # that are restored; coarser ones hold under 1% of the error
_FEATURES, _VIEWS, _MORE_FEATURES = 44, 17, 12  # the second are among the first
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
    tilings: Sequence[Tiling] = ()  # the secondary transform of each level, which has been undone in the above

    def tiling(self, place: int) -> Tiling:
        return self.tilings[place] if self.tilings else Tiling()

    def synthesise(self, details: Sequence[Tensor]) -> Tensor:
        """Invert the wavelet for these details in place of the decoded ones. Returns planes [B, 3, H, W]."""
        return compose(Pyramid(self.low, [each.unflatten(1, (CHANNELS, -1)) for each in details]), self.size)


class _Scale(nn.Module):
    """The layers of one scale, on the way down and on the way up."""

    def __init__(self, width: int, coarser: int, blocks: int, features: int = _FEATURES) -> None:
        super().__init__()
        self.condition = Conditioning(width, width)
        self.enter = Convolution(features, width, 3)
        self.before = Residual(width)
        self.down = Convolution(width, coarser, 2, stride=2)
        self.up = Enlargement(coarser, width)
        self.after = nn.Sequential(*(Residual(width) for _ in range(blocks)))
        self.leave = Convolution(width, _OUTPUTS, 3)
        with torch.no_grad():
            self.leave.taps.weight.mul_(0.1)

    def descend(self, bias: Tensor, *planes: Tensor) -> Tensor:
        """Take in a level's details, their prediction and its uncertainty, its views, and the finer scale, halved."""
        return in_strips(lambda rows: self._enter(bias, *rows_of(rows, *planes)), planes[0], _MARGIN)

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
            return None, in_strips(lambda rows: self.leave(features(rows)).contiguous(), skip, margin)
        return (hidden := in_strips(features, skip, margin)), self.leave(hidden).contiguous()

    def _enter(
        self, bias: Tensor, details: Tensor, predicted: Tensor, uncertainty: Tensor, views: Tensor, *finer: Tensor
    ) -> Tensor:
        luma, towards = details[:, :3], predicted - details
        error = towards.unflatten(1, (CHANNELS, -1)).abs().sum(2)
        signed = soft_limit(torch.cat([details, views[:, :_VIEWS]], 1))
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
        features = channels_last([signed, 2 * towards.tanh(), sizes, views[:, _VIEWS:]])
        return self.before(sum(finer, self.enter(features).add_(bias)))

    def halve(self, hidden: Tensor) -> Tensor:
        hidden = zero_padded(hidden)
        return in_strips(lambda rows: self.down(hidden[:, :, rows].relu()), hidden, 0, stride=2)


class Restorer(nn.Module):
    """The restorer of `pyramid-1`. Level 1 has its own layers, and the coarser levels share theirs."""

    dmvc_codec, dmvc_part = "pyramid", "restorer"
    _SCALES: tuple[str, ...] = ("fine", "coarse")
    _INPUTS = _FEATURES

    def __init__(self, sizes: Sizes = Sizes()) -> None:
        super().__init__()
        for place, name in enumerate(self._SCALES):
            width, coarser = sizes.restorer[place], sizes.restorer[min(place + 1, len(self._SCALES) - 1)]
            self.add_module(name, _Scale(width, coarser, sizes.restorer_blocks[place], self._INPUTS))

    def forward(self, decoded: Decoded) -> Tensor:
        """Estimate the picture's luma and chromas, [B, 3, H, W]."""
        sizes = [decoded.size, *(each.shape[2:] for each in decoded.details)]
        places, last = range(len(decoded.details)), len(self._SCALES) - 1
        scales: list[_Scale] = [getattr(self, self._SCALES[min(place, last)]) for place in places]
        steps = [self._towards(decoded, place) for place in places]
        views = self._views(decoded, sizes, steps)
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
            scale, details = scales[place], decoded.details[place]
            hidden, outputs = scale.ascend(biases[place][1], skips.pop(), hidden, last=not place)
            gates, offsets, samples = outputs.to(details.dtype).split([BANDS, BANDS, 4 * CHANNELS], 1)
            details = details.addcmul((gates - 1).sigmoid_(), steps.pop()).add_(offsets, alpha=_OFFSET)
            low = wavelet.synthesise(low, details.unflatten(1, (CHANNELS, -1)), sizes[place])
            low = low.add(functional.pixel_shuffle(samples, 2)[..., : low.shape[2], : low.shape[3]], alpha=_OFFSET)
        return low

    def _towards(self, decoded: Decoded, place: int) -> Tensor:
        """Return the longest step from a level's dequantised indices towards their prediction."""
        return (decoded.predicted[place] - decoded.details[place]).tanh_()

    def _views(self, decoded: Decoded, sizes: list[tuple[int, ...]], steps: list[Tensor]) -> list[Tensor]:
        return _views(decoded, sizes)


class FrameRestorer(Restorer):
    """The shipped restorer for frames that are predicted from frames. It can keep a prediction within its bin."""

    def _towards(self, decoded: Decoded, place: int) -> Tensor:
        tiling = decoded.tiling(place)
        details, predicted = tiling.coded(decoded.details[place]), tiling.coded(decoded.predicted[place])
        sign = details.sign() if tiling.modes is None else details.round().sign()
        middle, reach = _BIN_MIDDLE * sign, 1 - 0.5 * sign.abs()
        return tiling.spatial(_MOST_GATE * (predicted - details).clamp(middle - reach, middle + reach))


class TieredRestorer(FrameRestorer):
    """The shipped restorer for pictures. It has a third size of layers, and knows the tiles' modes."""

    _SCALES, _INPUTS = ("fine", "middle", "coarse"), _FEATURES + _MORE_FEATURES

    def __init__(self, sizes: Sizes = GENERATIONS["pyramid-2"].configuration.sizes) -> None:
        super().__init__(sizes)

    def _views(self, decoded: Decoded, sizes: list[tuple[int, ...]], steps: list[Tensor]) -> list[Tensor]:
        """Add the step in luma, the colours, and along which axes each band is transformed."""
        found, (_, log_step) = [], decoded.conditions.T[:2, :, None, None, None]
        for place, (views, step) in enumerate(zip(_views(decoded, sizes), steps, strict=True)):
            low = functional.interpolate(decoded.low, views.shape[2:], mode="bilinear")
            colours = low * (log_step - len(steps)).exp2() * (2 / MID_GREY)
            axes = decoded.tiling(place).frequencies(step).flatten(1, 2).clamp(max=1)
            found.append(torch.cat([views, 2 * step[:, :DETAILS], colours, axes], 1))
        return found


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
