"""Side information for a level's details: warped references, corrected and weighed by what is decoded so far."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, QUARTERS
from dmvc_torch.sideinfo.exact import box_mean, padded
from dmvc_torch.transform import wavelet
from dmvc_torch.transform.lifting import DETAILS

_DERIVATIVE = (0.8, -0.16)  # taps at the distances 1 and 2; it holds up to 0.6 of the Nyquist frequency
_DARKEST = 1 / 16  # of mid grey, added to both sides of a ratio of brightness
_LARGEST_GAIN = 4.0
_UNSURE_SHARE = 0.1  # of the variance that one sample would leave in a shift: a window has about ten
_CHROMA_NOISE = 1.0  # squared steps
_IN_THE_ZERO_BIN = 0.5  # steps


@dataclass(frozen=True)
class Hypotheses:
    """What each of H warped references predicts of one level. Band 0 is the low band without its local mean."""

    bands: Tensor  # [B, H, C, 4, h, w], by channel: luma, and with colour two chromas
    slopes: Tensor  # [B, H, 2, 4, h, w]: how luma's bands change with a shift in x and in y
    gains: Tensor  # [B, H, h, w]: the contrast that both were given
    lows: Tensor  # [B, H, C, h, w]: the whole low band, without that gain
    logits: Tensor  # [B, H, h, w]: their log prior, before any evidence


@dataclass(frozen=True)
class SideInformation:
    """The blend of all hypotheses, in quantiser steps. Without references it is 0."""

    details: Tensor  # [B, 9, h, w]
    low: Tensor  # [B, 3, h, w]: the low band without its local mean
    uncertainty: Tensor  # [B, 3, h, w]: a variance for each of luma's details, from the hypotheses' spread and slopes
    weights: Tensor  # [B, H, h, w]: the hypotheses' posterior

    @classmethod
    def none(cls, low: Tensor) -> "SideInformation":
        return cls(
            low.new_zeros(len(low), BANDS, *low.shape[2:]), torch.zeros_like(low), torch.zeros_like(low), low[:, :0]
        )


def high_pass(low: Tensor) -> Tensor:
    return low - box_mean(low, 1)


def in_colour(planes: Tensor) -> Tensor:
    """Give planes [B, 1 or 3, ...] chromas of 0, if they have none."""
    return planes if planes.shape[1] == CHANNELS else torch.cat([planes, *[torch.zeros_like(planes)] * 2], 1)


class Blender(nn.Module):
    """The papers' soft blending in the wavelet domain. Each stage shifts the hypotheses a little, and weighs them."""

    def __init__(self) -> None:
        super().__init__()
        self.gain_noise = nn.Parameter(torch.tensor([3.0, 1.0]).log())
        # For no, some and all decoded quarters, as logarithms: the weights of the low band and of indices of 0, the
        # noise and the precision of a shift, the floor of an error, and the weights of the errors in three windows.
        start = torch.tensor([0.3, 0.5, 0.1, 4.0, 0.1, 0.5, 1.0, 1.0]).log()
        self.settings = nn.Parameter(start.repeat(QUARTERS // 2 + 1, 1))

    def hypotheses(
        self, low: Tensor, warped: Tensor, mid_grey: float | Tensor, logits: Tensor | None = None
    ) -> Hypotheses:
        """Transform warped references [B, H, C, 2 h, 2 w], and give them the local contrast of the low band.

        mid_grey: how far above black the low band's 0 lies.
        """
        channels = low.shape[1]
        lows, details = wavelet.analyse(torch.cat([warped, derivatives(warped[:, :, 0])], 2))
        own, theirs = high_pass(low)[:, None], high_pass(lows)
        lit = [
            (box_mean(each, 2) + mid_grey).clamp(min=0) + _DARKEST * mid_grey for each in (low[:, :1], lows[:, :, 0])
        ]
        gain = (lit[0] / lit[1]).clamp(1 / _LARGEST_GAIN, _LARGEST_GAIN)
        near = box_mean(
            torch.stack([(each * theirs[:, :, :channels]).sum(2) for each in (own, theirs[:, :, :channels])]), 2
        )
        wide, noise = box_mean(near, 1, 5), self.gain_noise.exp()
        gain = (wide[0] + noise[1] * gain) / (wide[1] + noise[1])
        gain = ((near[0] + noise[0] * gain) / (near[1] + noise[0])).clamp(0, _LARGEST_GAIN)
        bands = torch.cat([theirs[:, :, :, None], details], 3) * gain[:, :, None, None]
        logits = torch.zeros_like(gain) if logits is None else logits
        return Hypotheses(bands[:, :, :channels], bands[:, :, channels:], gain, lows[:, :, :channels], logits)

    def coloured(self, hypotheses: Hypotheses, low: Tensor, grey: Tensor) -> Hypotheses:
        """Predict chroma from luma for the hypotheses [B, H] that are grey, as the two go together in the low band."""
        luma, chroma = hypotheses.bands.tensor_split([1], 2)
        near = box_mean(box_mean(high_pass(low)[:, None] * luma[:, :, :, 0], 1), 1)
        near[:, :, 0] = box_mean(box_mean(luma[:, :, 0, 0].square(), 1), 1)
        wide = box_mean(near, 1, 4)
        slopes = wide[:, :, 1:] / (wide[:, :, :1] + _CHROMA_NOISE)
        slopes = (near[:, :, 1:] + _CHROMA_NOISE * slopes) / (near[:, :, :1] + _CHROMA_NOISE)
        chroma = torch.where(grey[:, :, None, None, None, None], luma * slopes[:, :, :, None], chroma)
        return replace(hypotheses, bands=torch.cat([luma, chroma], 2))

    def forward(self, hypotheses: Hypotheses, low: Tensor, values: Tensor, known: Tensor, done: int) -> SideInformation:
        """Blend, given the low band and the dequantised details [B, 3 C, h, w], of which `done` quarters are known."""
        of_low, of_zero, noise, precision, floor, *windows = (
            self.settings[bool(done) + (done == QUARTERS)].exp().unbind()
        )
        evidence = _Evidence.of(low, values, known, of_low, of_zero) if done else _Evidence.of_low(low, of_low)
        (luma, chroma), (dx, dy) = hypotheses.bands.tensor_split([1], 2), hypotheses.slopes.split(1, 2)

        xx, xy, yy, xe, ye, ee = box_mean(box_mean(evidence.normal_equations(luma, dx, dy), 1), 1).split(1, 2)
        variance = ee + noise
        xx, yy = xx + precision * variance, yy + precision * variance
        determinant = xx * yy - xy * xy
        luma = luma.addcmul(dx, (yy * xe - xy * ye) / determinant).addcmul_(dy, (xx * ye - xy * xe) / determinant)

        near = box_mean(evidence.energy(luma, slice(1)) + evidence.energy(chroma, slice(1, None)), 1)
        middle = box_mean(near, 1, 2)
        first, second, third = ((each + floor).log() for each in (near, middle, box_mean(middle, 1, 4)))
        weights = (hypotheses.logits - windows[0] * first - windows[1] * second - windows[2] * third).softmax(1)

        share, scale = weights[:, :, None, None], _UNSURE_SHARE * variance / determinant
        mean = torch.cat([(each * share).sum(1) for each in (luma, chroma)], 1)
        dx, dy, apart = dx[:, :, :, 1:], dy[:, :, :, 1:], luma[:, :, :, 1:] - mean[:, None, :1, 1:]
        uncertainty = (dx * (yy * scale)).addcmul_(dy, -2 * xy * scale) * dx
        uncertainty = uncertainty.addcmul(dy.square(), xx * scale).addcmul_(apart, apart)
        mean, uncertainty = in_colour(mean), (uncertainty * share).sum(1)[:, 0].clamp(min=0)
        return SideInformation(mean[:, :, 1:].flatten(1, 2), mean[:, :, 0], uncertainty, weights)


@dataclass(frozen=True)
class _Evidence:
    """The intervals that the decoded bands lie in, and their weights. Each is [B, 1, C, bands, h, w], or broadcasts."""

    least: Tensor
    most: Tensor
    weight: Tensor

    @classmethod
    def of_low(cls, low: Tensor, weight: Tensor) -> "_Evidence":
        band = high_pass(low)[:, None, :, None]
        return cls(band, band, weight.expand_as(band))

    @classmethod
    def of(cls, low: Tensor, values: Tensor, known: Tensor, of_low: Tensor, of_zero: Tensor) -> "_Evidence":
        values, known = (each.unflatten(1, (-1, DETAILS))[:, None] for each in (values, known))
        is_zero, first = (values == 0).to(values.dtype), cls.of_low(low, of_low)
        ends = (values.add(is_zero, alpha=side * _IN_THE_ZERO_BIN) for side in (-1, 1))
        rest = *ends, known.addcmul(known * (of_zero - 1), is_zero)
        return cls(*(torch.cat(both, 3) for both in zip(vars(first).values(), rest, strict=True)))

    def error(self, bands: Tensor, channels: slice) -> Tensor:
        """Measure how far the hypotheses' bands lie outside the intervals."""
        bands = bands[:, :, :, : self.weight.shape[3]]
        return bands.clamp(self.least[:, :, channels], self.most[:, :, channels]) - bands

    def energy(self, bands: Tensor, channels: slice) -> Tensor:
        return (self.error(bands, channels).square() * self.weight[:, :, channels]).sum((2, 3))

    def normal_equations(self, luma: Tensor, dx: Tensor, dy: Tensor) -> Tensor:
        """Return the six terms for a shift of luma, [B, H, 6, 1, h, w]; see `search.normal_equations`."""
        error, weight = self.error(luma, slice(1)), self.weight[:, :, :1]
        dx, dy = dx[:, :, :, : weight.shape[3]], dy[:, :, :, : weight.shape[3]]
        wx, wy = dx * weight, dy * weight
        pairs = (wx, dx), (wx, dy), (wy, dy), (wx, error), (wy, error), (error * weight, error)
        return torch.cat([(first * second).sum(3, True) for first, second in pairs], 2)


def derivatives(planes: Tensor) -> Tensor:
    """Differentiate planes [..., H, W] along x and y. Returns [..., 2, H, W]."""
    (height, width), wide = planes.shape[-2:], padded(planes, 2)

    def along(dim: int, lines: Tensor, size: int) -> Tensor:
        near, far = (lines.narrow(dim, 2 + n, size) - lines.narrow(dim, 2 - n, size) for n in (1, 2))
        return near.mul_(_DERIVATIVE[0]).add_(far, alpha=_DERIVATIVE[1])

    return torch.stack([along(-1, wide[..., 2:-2, :], width), along(-2, wide[..., 2:-2], height)], -3)
