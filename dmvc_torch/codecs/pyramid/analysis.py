"""The camera's transform and quantiser as tensor code, and their inverses. Values are in quantiser steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import quantiser
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import (
    BANDS,
    CHANNEL_GAINS,
    CHANNELS,
    FROM_CB_CR,
    MARGINS,
    MID_GREY,
    TILE_SIDES,
    Layout,
)
from dmvc_torch.devices import upload
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform import wavelet
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.tiling import Tiling


@dataclass(frozen=True)
class Pyramid:
    """A picture's wavelet bands: coefficients or indices."""

    low: Tensor  # [B, 3, h, w], of the coarsest level
    details: list[Tensor]  # from the finest level, each [B, 3, 3, h, w]: by channel and orientation
    tilings: Sequence[Tiling] = ()  # of the finest levels, whose details have been through the secondary transform

    def tiling(self, level: int) -> Tiling:
        return self.tilings[level - 1] if level <= len(self.tilings) else Tiling()

    @property
    def levels(self) -> list[tuple[Tensor, Tiling]]:
        """List from the coarsest level its details [B, 9, h, w] and its modes."""
        return [(each.flatten(1, 2), self.tiling(n)) for n, each in enumerate(self.details, start=1)][::-1]

    def spatial(self, level: int) -> Tensor:
        """Return a level's details [B, 3, 3, h, w] without the secondary transform."""
        details = self.details[level - 1]
        return self.tiling(level).spatial(details.flatten(1, 2), exact=True).view_as(details)


def to_opponent(pixels: Tensor, step: float | Sequence[float]) -> Tensor:
    """Convert pixels [B, 1 or 3, H, W] in 0..255 to luma and two chromas [B, 3, H, W]. Grey has chromas of 0."""
    red, green, blue = pixels.expand(-1, CHANNELS, -1, -1).unbind(1)
    sums = red + green + blue - 3 * MID_GREY, red - blue, red + blue - 2 * green
    gains = _factors(lambda gain, step: gain / step, step, pixels)
    return torch.stack([each * gain for each, gain in zip(sums, gains, strict=True)], 1)


def _factors(
    of: Callable[[float, float], float], step: float | Sequence[float], like: Tensor
) -> Sequence[Tensor | float]:
    """Compute a factor from each channel's gain and the step: a number, or with several steps a tensor [B, 1, 1]."""
    steps = step if isinstance(step, Sequence) else [step]
    if len(set(steps)) == 1:
        return [of(gain, steps[0]) for gain in CHANNEL_GAINS]
    found = np.array([[of(gain, each) for each in steps] for gain in CHANNEL_GAINS])
    return upload(found, like.device).to(like.dtype)[..., None, None].unbind()


def from_opponent(planes: Tensor, step: float | Sequence[float], colour: bool) -> Tensor:
    """Invert `to_opponent`."""
    gains = _factors(lambda gain, step: step / gain, step, planes)
    total, red_blue, magenta = (each * gain for each, gain in zip(planes.unbind(1), gains, strict=True))
    grey = total * (1 / 3) + MID_GREY  # a GPU divides so too, and a rig needs the same bits everywhere
    if not colour:
        return grey[:, None]
    outer = grey + magenta * (1 / 6)
    return torch.stack([outer + red_blue * 0.5, grey - magenta * (1 / 3), outer - red_blue * 0.5], 1)


def from_frame(frame: Sequence[Tensor]) -> Tensor:
    """Convert luma [B, 1, H, W] and any 4:2:0 chroma [B, 2, H / 2, W / 2] in 0..255 to planes with a step of 1."""
    luma = frame[0] - MID_GREY
    if len(frame) == 1:
        return torch.cat([luma, *[torch.zeros_like(luma)] * 2], 1)
    low = _turned(frame[1] - MID_GREY)
    details = low.new_zeros(*low.shape[:2], DETAILS, *low.shape[2:])
    return torch.cat([luma, wavelet.synthesise(low, details, luma.shape[2:])], 1)


def to_frame(planes: Tensor, colour: bool) -> list[Tensor]:
    """Invert `from_frame`."""
    luma, gain = planes[:, :1] + MID_GREY, sum(each**2 for each in FROM_CB_CR[0])
    return [luma, _turned(wavelet.analyse(planes[:, 1:])[0]) * (1 / gain) + MID_GREY] if colour else [luma]


def _turned(chroma: Tensor) -> Tensor:
    """Apply `FROM_CB_CR` to planes [B, 2, h, w]. It is its own inverse, but for its gain."""
    return torch.stack([chroma[:, 0] * first + chroma[:, 1] * second for first, second in FROM_CB_CR], 1)


def decompose(planes: Tensor, levels: int) -> Pyramid:
    details = []
    for _ in range(levels):
        planes, own = wavelet.analyse(planes)
        details.append(own)
    return Pyramid(planes, details)


def transform(planes: Tensor, layout: Layout, margins: Sequence[int] = MARGINS) -> Pyramid:
    """Find the coefficients that a camera quantises."""
    bands = decompose(planes, layout.levels)
    tilings = [
        Tiling.chosen(own[:, 0], TILE_SIDES[n], margins[n]) if layout.tiles(n + 1) else Tiling()
        for n, own in enumerate(bands.details)
    ]
    each = zip(tilings, bands.details, strict=True)
    return Pyramid(bands.low, [tiling.coded(own.flatten(1, 2), True).view_as(own) for tiling, own in each], tilings)


def compose(bands: Pyramid, size: tuple[int, int]) -> Tensor:
    """Invert `decompose` or `transform`. Returns planes [B, 3, *size]."""
    low = bands.low
    for level in reversed(range(len(bands.details))):
        low = wavelet.synthesise(low, bands.spatial(level + 1), tuple(-(-side >> level) for side in size))
    return low


def zero_padded(planes: Tensor) -> Tensor:
    """Add a row and a column of zeros to planes [B, C, h, w] where their number is odd."""
    height, width = planes.shape[2:]
    return functional.pad(planes, (0, width % 2, 0, height % 2)) if height % 2 or width % 2 else planes


def quantise(coefficients: Pyramid) -> Pyramid:
    """Find the camera's indices, as whole numbers in the coefficients' dtype."""
    low = coefficients.low.detach().round().clamp(-quantiser.LARGEST, quantiser.LARGEST)
    return Pyramid(low, [_quantise_details(each.detach()) for each in coefficients.details], coefficients.tilings)


def as_tensors(indices: Quantised, device: torch.device) -> Pyramid:
    """Lay out a picture's indices as a batch of one."""

    def planes(level: int, own: Sparse, bands: int) -> Tensor:
        found = torch.from_numpy(own.dense(np.int16)).to(device, torch.float32).view(1, -1, *layout.size(level))
        return functional.pad(found, (0, 0, 0, 0, 0, bands - found.shape[1]))

    layout, (low, *levels) = indices.layout, indices.levels
    details = [planes(n, own, BANDS).unflatten(1, (CHANNELS, -1)) for n, own in enumerate(levels[::-1], start=1)]
    return Pyramid(
        planes(layout.levels, low, CHANNELS),
        details,
        [tiling_of([indices], n + 1, device) for n in range(len(details))],
    )


def tiling_of(pictures: Sequence[Quantised], level: int, device: torch.device) -> Tiling:
    modes = [each for own in pictures if (each := own.modes_of(level)) is not None]
    return Tiling(upload(np.stack(modes), device), TILE_SIDES[level - 1]) if modes else Tiling()


def dequantise(indices: Tensor) -> Tensor:
    return indices + quantiser.CENTROID * indices.sign()


def reconstruct(indices: Pyramid, size: tuple[int, int]) -> Tensor:
    """Invert `transform` and `quantise` plainly, with no restorer. Returns planes [B, 3, *size]."""
    return compose(replace(indices, details=[dequantise(each) for each in indices.details]), size)


def _quantise_details(details: Tensor) -> Tensor:
    magnitude = (details.abs() * quantiser.FRACTION).floor_()
    own = magnitude.clamp(quantiser.ACTIVE_FROM, quantiser.ACTIVE_TO) - quantiser.ACTIVE_FROM
    padded = functional.pad(own, (1, 1, 1, 1))
    rows = padded[..., :-2] + padded[..., 2:] + 2 * padded[..., 1:-1]
    around = rows[..., :-2, :] + rows[..., 2:, :] + 2 * rows[..., 1:-1, :]
    activity = around + own.sum(1, keepdim=True) + own.sum(2, keepdim=True) - 6 * own
    edge = (quantiser.WIDEST - (activity * 0.5**quantiser.NARROWING).floor_()).clamp_(min=quantiser.NARROWEST)
    size = ((magnitude + quantiser.ROUNDING) * (1 / quantiser.FRACTION)).floor_().clamp_(1, quantiser.LARGEST)
    return size * (magnitude >= edge) * details.sign()
