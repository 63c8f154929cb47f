"""References: at the coded size, as pyramids, and warped."""

from dataclasses import dataclass

import torch
from PIL import Image
from torch import Tensor

from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.media.pixels import from_pillow, to_pillow
from dmvc_torch.sideinfo.exact import doubled, positions, sample
from dmvc_torch.transform import wavelet

_MOST_ROWS = 4  # times the coded ones: a reference of so different a shape is no scaled view


def oversampled(planes: Tensor, levels: int) -> list[Tensor]:
    """List planes [N, 3, H, W], and then each level's low band at twice its sampling rate."""
    found = [planes]
    for level in range(levels):
        found.append(wavelet.low_pass(found[-1][..., ::2, ::2] if level else planes))
    return found


def warp(
    finer: Tensor, level: int, flows: Tensor, size: tuple[int, ...], period: float | None = None, top: int = 0
) -> Tensor:
    """Warp the low band that a level splits, by flows [N, K, 2, h, w] of that level. Returns [N, K, 3, *size].

    finer: entry `level - 1` of `oversampled`. period: as in `Pair`. top: the first row of the result.
    """
    rate = 1 if level == 1 else 2
    flows = doubled(flows, size)
    x, y = positions(flows).add(flows, alpha=2).mul_(rate).unbind(2)
    y = y + rate * top
    return sample(finer, x if period is None else (x + 0.5).remainder(2 * rate * period) - 0.5, y)


@dataclass(frozen=True)
class Fitted:
    """A reference at the coded picture's size. Its pixel p is the given one's (p + 1/2 - offset) / scale - 1/2."""

    pixels: Tensor  # uint8 [C, H, W]
    number: int  # among the references
    scale: tuple[float, float] = (1.0, 1.0)  # for x and y
    offset: tuple[int, int] = (0, 0)


def fit(pixels: Tensor, number: int, layout: Layout) -> list[Fitted]:
    """Bring a reference to the coded size. One of another size may be scaled or cropped, so it is tried as both."""
    height, width = pixels.shape[1:]
    if (height, width) == layout.size(0):
        return [Fitted(pixels, number)]
    found = [_centred(pixels, number, (1.0, 1.0), layout)]
    if width != layout.width and (rows := round(height * layout.width / width)) in range(1, _MOST_ROWS * layout.height):
        picture = to_pillow(pixels.cpu().numpy()).resize((layout.width, rows), Image.Resampling.LANCZOS)  # in integers
        scaled = torch.tensor(from_pillow(picture, "").samples).to(pixels.device)
        found.append(_centred(scaled, number, (layout.width / width, rows / height), layout))
    return found


def _centred(pixels: Tensor, number: int, scale: tuple[float, float], layout: Layout) -> Fitted:
    """Crop a picture about its centre, or repeat its edges."""
    offset = (layout.width - pixels.shape[2]) // 2, (layout.height - pixels.shape[1]) // 2
    for dim, size, shift in ((2, layout.width, offset[0]), (1, layout.height, offset[1])):
        pixels = pixels.index_select(
            dim, (torch.arange(size, device=pixels.device) - shift).clamp(0, pixels.shape[dim] - 1)
        )
    return Fitted(pixels, number, scale, offset)
