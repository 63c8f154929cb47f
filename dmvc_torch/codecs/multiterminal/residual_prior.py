"""The correlation between an H.264 residual and its side information (Yang et al., eq. 1 and section VI).

One network gives the distribution of each index, stage by stage, and another in the end the picture inside its bins.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.multiterminal.h264 import transform
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, UNet, log_size, soft_limit
from dmvc_torch.transform.resampling import pool, repeated, resize, summed

CLASSES = ("skipped", "whole", "halves", "quarters", "intra")  # of macroblocks
KINDS, INTRA = len(CLASSES), CLASSES.index("intra")
_SOURCES = 5  # what a prediction blends
_PICTURES, _BLOCK_FEATURES, _CONDITIONS = 11, 4 * (KINDS + 7), transform.BANDS + 4
_WIDTHS, _HEAD_WIDTH, _HEAD_INPUTS = (24, 48, 64), 32, 19
OUTPUTS = 6
# An encoder rounds towards 0 and drops what is not worth its bits, so a bin is wider than a step. In steps, from the
# value of its index: on rendered clips, fewer than one in a thousand lie beyond these.
_BIN_BELOW, _BIN_ABOVE, _BIN_OF_ZERO = 0.7, 1.1, 1.6
_LEAST = 1e-12


@dataclass(frozen=True)
class ResidualContext:
    """The input of the residual's networks. Pictures are [B, H, W], and grids [B, rows, columns] of 4x4 blocks."""

    prediction: Tensor  # by the stream's vectors; in intra macroblocks, the best guess there is
    decoded: Tensor | None  # once all is known: the frame that a player shows
    others: Tensor  # [B, 3, H, W], aligned: the left frame, the earlier right frame, and the earlier left frame
    indices: Tensor  # [B, 16, rows, columns], 0 where unknown
    bands: Tensor  # [B]: how many are known
    qp: Tensor
    kind: Tensor
    coded: Tensor  # whether the block has indices to recover
    seen: Tensor  # from 0 to 1: whether the left camera shows it


@dataclass(frozen=True)
class IndexMixture:
    """Two logistics in units of the step, through a quantiser with a dead zone."""

    centre: Tensor  # [n]
    raw: Tensor  # [n, OUTPUTS]
    features: Tensor  # [n, ...]: what an `Adapter` may go by

    def probabilities(self, indices: Tensor) -> Tensor:
        """Evaluate the mixture at indices [n, v] or [v]: [n, v]."""
        gain, other_gain, scale, other_scale, share, dead = self.raw[..., None].unbind(1)
        size, dead = indices.abs(), 0.5 + functional.softplus(dead - 1)
        sign = 1 - 2 * (indices < 0).to(dead)
        lower, upper = torch.where(size > 0, size - 1 + dead, -dead), size + dead

        def mass(gain: Tensor, log_scale: Tensor) -> Tensor:
            centre, sharpness = sign * self.centre[:, None] * (1 + gain), (-log_scale.clamp(-4, 6)).exp()
            above, below = (upper - centre) * sharpness, (lower - centre) * sharpness
            return above.sigmoid() * (-below).sigmoid() * -(below - above).expm1()

        return mass(other_gain, scale + other_scale - 0.5).lerp(mass(gain, scale - 1.5), share.sigmoid()) + _LEAST

    def information(self, indices: Tensor) -> Tensor:
        """Estimate the bits of indices [n]."""
        return -self.probabilities(indices[:, None])[:, 0].log2()


class _Blender(nn.Module):
    """A U-Net that blends the other frames pixel by pixel, and adds what they lack."""

    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(_PICTURES, _BLOCK_FEATURES, _CONDITIONS, _SOURCES + 2, _WIDTHS)

    def _describe(self, context: ResidualContext, step: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The picture so far, the sources less that, its predicted error, and features of pixels and of 8x8 blocks."""
        is_intra, residual = context.kind == INTRA, transform.inverse(context.indices * step)
        unfiltered = context.prediction + residual * repeated(~is_intra, transform.SIDE)
        current = unfiltered if context.decoded is None else context.decoded
        seen, unit = repeated(context.seen, transform.SIDE), repeated(step[:, 0], transform.SIDE)
        left, earlier, earlier_left = context.others.unbind(1)
        news = (left - earlier_left) * seen
        left = (left - current) * seen
        left = left - _local_mean(left.clamp(-40, 40), 16) * seen
        detail = current - _local_mean(current, 4)
        sources = torch.stack([left, earlier - current, news, detail, (unfiltered - current).clamp(-unit, unit)], 1)

        known = torch.arange(transform.BANDS, device=step.device) < context.bands[:, None]
        misses = transform.forward(torch.stack([left, sources[:, 1]], 1)) * known[:, None, :, None, None]
        scaled = torch.cat([sources, residual[:, None], transform.inverse(misses)], 1) * (2 / unit[:, None])
        masks = torch.stack([repeated(context.coded, transform.SIDE), seen, current / 128 - 1], 1)
        log_step = (step[:, 0] / 24).log()
        energies = log_size(torch.cat([context.indices[:, None], misses / step[:, None]], 1).square().sum(2).sqrt() / 2)
        grids = torch.stack([log_step, context.coded, context.seen, context.indices[:, 0].clamp(-2, 2)], 1)
        kinds = functional.one_hot(context.kind.long(), KINDS).movedim(-1, 1)
        blocks = functional.pixel_unshuffle(torch.cat([kinds, grids, energies], 1), 2)
        level = log_step.mean((1, 2))
        overall = [level, level**2, context.seen.amax((1, 2)), torch.full_like(level, context.decoded is not None)]
        conditions = torch.cat([known, torch.stack(overall, 1)], 1)
        per_pixel, features = self.unet(torch.cat([soft_limit(scaled), masks], 1), blocks, conditions)
        change = (per_pixel[:, :_SOURCES] * sources).sum(1) + per_pixel[:, -2] * unit / 4
        return current, sources, change, per_pixel[:, -1], features


class Restorer(_Blender):
    def forward(self, context: ResidualContext) -> Tensor:
        """Once the frame is decoded: the best guess of the original, [B, H, W]."""
        step = transform.steps(context.qp)
        current, sources, change, *_ = self._describe(context, step)
        unfiltered = current + sources[:, -1]
        offset = transform.forward(current + change - unfiltered) / step
        sign = context.indices.sign()
        inside = torch.where(
            sign == 0, offset.clamp(-_BIN_OF_ZERO, _BIN_OF_ZERO), sign * (sign * offset).clamp(-_BIN_BELOW, _BIN_ABOVE)
        )
        return unfiltered + transform.inverse(torch.where(context.coded[:, None], inside, offset) * step)


class ResidualPrior(_Blender):
    """Around the transform of the blend, a small network places two logistics for each index."""

    def __init__(self) -> None:
        super().__init__()
        self.per_block = Enlargement(_WIDTHS[-1], _HEAD_WIDTH)
        self.from_pixels = Convolution(1, _HEAD_WIDTH, transform.SIDE, stride=transform.SIDE)
        self.band = nn.Embedding(transform.BANDS, _HEAD_WIDTH)
        self.first = nn.Linear(_HEAD_INPUTS, _HEAD_WIDTH)
        self.hidden = nn.Linear(_HEAD_WIDTH, _HEAD_WIDTH)
        self.last = nn.Linear(_HEAD_WIDTH, OUTPUTS + _SOURCES - 1)
        with torch.no_grad():
            for layer in (self.band, self.last):
                layer.weight.mul_(0.1)

    def forward(self, context: ResidualContext, wanted: Tensor) -> IndexMixture:
        """For the indices where wanted [B, 16, rows, columns] is true, in that order."""
        step = transform.steps(context.qp)
        current, sources, change, hint, features = self._describe(context, step)
        batch, band, row, column = wanted.nonzero(as_tuple=True)
        spectra = transform.forward(torch.cat([change[:, None], sources[:, :-1], current[:, None]], 1)) / step[:, None]
        centre, others, shown = spectra[batch, :, band, row, column].split([1, _SOURCES - 1, 1], 1)
        size = context.indices.abs()
        counts = torch.stack([size.sum(1), size.clamp(max=1).sum(1), size[:, 1:].amax(1)], 1)
        counts = torch.cat([counts, repeated(summed(counts))], 1)
        sign = (8 * centre).tanh()
        sizes = torch.cat([centre, others, shown * (band > 0)[:, None], counts[batch, :, row, column] / 4], 1).abs()
        place = torch.stack([row % 2, column % 2], 1).to(sizes)
        inputs = torch.cat([log_size(sizes), soft_limit(2 * torch.cat([centre, others], 1) * sign), place], 1)
        per_block = (self.per_block(features) + self.from_pixels(hint[:, None]))[batch, :, row, column]
        hidden = (self.first(inputs) + per_block + self.band(band)).relu()
        hidden = hidden + self.hidden(hidden).relu()
        raw, gains = self.last(hidden).split([OUTPUTS, _SOURCES - 1], 1)
        # The paper's classes: by the macroblock's partitions, and by whether the left camera sees the block.
        kind, seen = (each[batch, row, column, None] for each in (context.kind, context.seen))
        kinds = functional.one_hot(kind[:, 0].long(), KINDS)[:, 1:-1]
        described = torch.cat([kinds * seen, kinds * (1 - seen), hidden], 1)
        return IndexMixture(centre[:, 0] + (gains * others).sum(1), raw, described)


def _local_mean(pictures: Tensor, side: int) -> Tensor:
    return resize(pool(pictures, side), pictures.shape[-2:])
