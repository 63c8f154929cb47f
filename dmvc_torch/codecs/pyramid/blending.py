"""Side information for a level's details: warped references, corrected and weighed by what is decoded so far."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, QUARTERS
from dmvc_torch.sideinfo.exact import box_mean, padded
from dmvc_torch.transform import wavelet
from dmvc_torch.transform.lifting import DETAILS

_DERIVATIVE = (0.8, -0.16)  # taps at the distances 1 and 2; it holds up to 0.6 of the Nyquist frequency
_DARKEST = 1 / 16  # of mid grey, added to both sides of a ratio of brightness
_LARGEST_GAIN = 4.0
_IN_THE_ZERO_BIN = 0.5  # steps


@dataclass(frozen=True)
class Hypotheses:
    """What each of H warped references predicts of one level. Band 0 is the low band without its local mean."""

    bands: Tensor  # [B, H, 3, 4, h, w], by channel
    slopes: Tensor  # [B, H, 2, 4, h, w]: how luma's bands change with a shift in x and in y
    gains: Tensor  # [B, H, h, w]: the contrast that both were given
    lows: Tensor  # [B, H, 3, h, w]: the whole low band, without that gain


@dataclass(frozen=True)
class SideInformation:
    """The blend of all hypotheses, in quantiser steps. Without references it is 0."""

    details: Tensor  # [B, 9, h, w]
    low: Tensor  # [B, 3, h, w]: the low band without its local mean
    doubt: Tensor  # [B, 3, h, w]: a variance for each of luma's details, from the hypotheses' differences and slopes
    weights: Tensor  # [B, H, h, w]: the hypotheses' posterior

    @classmethod
    def none(cls, low: Tensor) -> "SideInformation":
        return cls(
            low.new_zeros(len(low), BANDS, *low.shape[2:]), torch.zeros_like(low), torch.zeros_like(low), low[:, :0]
        )


def high_pass(low: Tensor) -> Tensor:
    return low - box_mean(low, 1)


class Blender(nn.Module):
    """The papers' soft blending in the wavelet domain. Each stage shifts the hypotheses a little, and weighs them."""

    def __init__(self) -> None:
        super().__init__()
        self.gain_noise = nn.Parameter(torch.tensor([3.0, 1.0]).log())
        # For each number of decoded quarters, as logarithms: the weights of the low band and of indices of 0, the noise
        # and the precision of a shift, the floor of an error, and the weights of the errors in three windows.
        start = torch.tensor([0.3, 0.5, 0.1, 4.0, 0.1, 0.5, 1.0, 1.0]).log()
        self.settings = nn.Parameter(start.repeat(QUARTERS + 1, 1))

    def hypotheses(self, low: Tensor, warped: Tensor, mid_grey: float | Tensor) -> Hypotheses:
        """Transform warped references [B, H, 3, 2 h, 2 w], and give them the local contrast of the low band.

        mid_grey: how far above black the low band's 0 lies.
        """
        lows, details = wavelet.analyse(torch.cat([warped, _derivatives(warped[:, :, 0])], 2))
        own, theirs = high_pass(low)[:, None], high_pass(lows)
        lit = [
            (box_mean(each, 2) + mid_grey).clamp(min=0) + _DARKEST * mid_grey for each in (low[:, :1], lows[:, :, 0])
        ]
        gain = (lit[0] / lit[1]).clamp(1 / _LARGEST_GAIN, _LARGEST_GAIN)
        near = box_mean(
            torch.stack([(each * theirs[:, :, :CHANNELS]).sum(2) for each in (own, theirs[:, :, :CHANNELS])]), 2
        )
        wide, noise = box_mean(near, 1, 5), self.gain_noise.exp()
        gain = (wide[0] + noise[1] * gain) / (wide[1] + noise[1])
        gain = ((near[0] + noise[0] * gain) / (near[1] + noise[0])).clamp(0, _LARGEST_GAIN)
        bands = torch.cat([theirs[:, :, :, None], details], 3) * gain[:, :, None, None]
        return Hypotheses(bands[:, :, :CHANNELS], bands[:, :, CHANNELS:], gain, lows[:, :, :CHANNELS])

    def forward(self, hypotheses: Hypotheses, low: Tensor, values: Tensor, known: Tensor, done: int) -> SideInformation:
        """Blend, given the low band and the dequantised details [B, 9, h, w], of which `done` quarters are known."""
        of_low, of_zero, noise, precision, floor, *windows = self.settings[done].exp().unbind()
        values, known = (each.unflatten(1, (CHANNELS, DETAILS))[:, None] for each in (values, known))
        is_zero, first = (values == 0).to(values.dtype), high_pass(low)[:, None, :, None]
        weight = torch.cat([of_low.expand_as(first), known * (1 + (of_zero - 1) * is_zero)], 3)
        seen, slack = torch.cat([first, values], 3), torch.cat([0 * first, is_zero * _IN_THE_ZERO_BIN], 3)

        def beyond_bins(bands: Tensor, channels: slice) -> Tensor:
            error, own = seen[:, :, channels] - bands, slack[:, :, channels]
            return error - error.clamp(-own, own)

        (luma, chroma), (dx, dy) = hypotheses.bands.split([1, 2], 2), hypotheses.slopes.split(1, 2)
        error, own = beyond_bins(luma, slice(1)), weight[:, :, :1]
        wx, wy = dx * own, dy * own
        pairs = (wx, dx), (wx, dy), (wy, dy), (wx, error), (wy, error), (error * own, error)
        terms = torch.cat([(a * b).sum(3, True) for a, b in pairs], 2)
        xx, xy, yy, xe, ye, ee = box_mean(box_mean(terms, 1), 1).split(1, 2)
        variance = ee + noise
        xx, yy = xx + precision * variance, yy + precision * variance
        determinant = xx * yy - xy * xy
        luma = luma.addcmul(dx, (yy * xe - xy * ye) / determinant).addcmul_(dy, (xx * ye - xy * xe) / determinant)

        errors = (beyond_bins(luma, slice(1)).square() * own).sum((2, 3))
        near = box_mean(errors + (beyond_bins(chroma, slice(1, None)).square() * weight[:, :, 1:]).sum((2, 3)), 1)
        middle = box_mean(near, 1, 2)
        first, second, third = ((each + floor).log() for each in (near, middle, box_mean(middle, 1, 4)))
        weights = (-windows[0] * first - windows[1] * second - windows[2] * third).softmax(1)
        share = weights[:, :, None, None]
        mean = torch.cat([(each * share).sum(1) for each in (luma, chroma)], 1)
        unsure = (dx.square() * yy + dy.square() * xx - 2 * xy * dx * dy) * (0.1 * variance / determinant)
        doubt = (((luma - mean[:, None, :1]).square() + unsure) * share).sum(1)[:, 0, 1:].clamp(min=0)
        return SideInformation(mean[:, :, 1:].flatten(1, 2), mean[:, :, 0], doubt, weights)


def _derivatives(planes: Tensor) -> Tensor:
    """Differentiate planes [..., H, W] along x and y. Returns [..., 2, H, W]."""
    (height, width), wide = planes.shape[-2:], padded(planes, 2)

    def along(dim: int, lines: Tensor, size: int) -> Tensor:
        near, far = (lines.narrow(dim, 2 + n, size) - lines.narrow(dim, 2 - n, size) for n in (1, 2))
        return near.mul_(_DERIVATIVE[0]).add_(far, alpha=_DERIVATIVE[1])

    return torch.stack([along(-1, wide[..., 2:-2, :], width), along(-2, wide[..., 2:-2], height)], -3)
