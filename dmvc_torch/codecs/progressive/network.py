"""The learned prior, which also restores the picture from its bins."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.progressive.context import HYPOTHESES, Context
from dmvc_torch.codecs.progressive.priors import LogisticMixture, fill_dc
from dmvc_torch.sideinfo.laplacian import mean_in_bin
from dmvc_torch.sideinfo.unet import Convolution, UNet, log_size, soft_limit
from dmvc_torch.transform.dct import BANDS, dct, inverse_dct

_SOURCES = HYPOTHESES + 2  # what a prediction blends: the mean, the hypotheses, and the decoded bands alone
_PICTURES = 2 * (HYPOTHESES + 1) + 2
_SIGNED_BANDS, _SIZED_BANDS = 10, 36
_BLOCK_FEATURES = 2 * _SIGNED_BANDS + 4 * _SIZED_BANDS + 2 * HYPOTHESES + 2
_CONDITIONS = 2 * BANDS + 4
_COEFFICIENT_FEATURES = 2 * _SOURCES + 7
_COMPONENTS = 3
_WIDTHS, _HEAD_WIDTH = (32, 64, 96), 48
_ROWS_AT_ONCE = 4096  # of the head, so that they stay in a CPU's cache


class LearnedPrior(nn.Module):
    """A U-Net blends the hypotheses pixel by pixel and adds what they lack. The DCT of that picture is the centre
    around which a small network places three logistics for each coefficient."""

    dmvc_codec = "progressive"

    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(_PICTURES, _BLOCK_FEATURES, _CONDITIONS, _SOURCES + 1, _WIDTHS)
        self.per_band = Convolution(_WIDTHS[-1], 3 * BANDS, 1)
        self.per_block = Convolution(_WIDTHS[-1], _HEAD_WIDTH, 1)
        self.band = nn.Embedding(BANDS, _HEAD_WIDTH)
        self.first = nn.Linear(_COEFFICIENT_FEATURES, _HEAD_WIDTH)
        self.hidden = nn.Linear(_HEAD_WIDTH, _HEAD_WIDTH)
        self.mixture = nn.Linear(_HEAD_WIDTH, _COMPONENTS * (_SOURCES + 2))
        self.placement = nn.Linear(_HEAD_WIDTH, _SOURCES + 2)
        with torch.no_grad():
            for layer in (self.per_band.taps, self.band, self.mixture, self.placement):
                layer.weight.mul_(0.1)

    def forward(self, context: Context) -> LogisticMixture:
        centre, others, output = self._describe(context, context.wanted, self.mixture)
        output = output.view(-1, _COMPONENTS, _SOURCES + 2)
        location = centre[:, None] + (output[..., 2:] * others[:, None]).sum(-1)
        spacing = torch.linspace(-2, 1, _COMPONENTS, device=centre.device)  # components start narrow to wide
        return LogisticMixture(output[..., 0], location, (output[..., 1] + spacing).clamp(-5, 5).exp())

    def restore(self, context: Context) -> Tensor:
        """Once all are known: the best guess of each coefficient inside its bin, [batch, 64, rows, columns]."""
        centre, others, output = self._describe(context, None, self.placement)
        lower, upper = (edge.flatten() for edge in context.bins())
        location = centre + (output[:, 2:] * others).sum(-1) + output[:, 0] / 4
        return mean_in_bin(lower, upper, location, (output[:, 1] - 1.5).clamp(-5, 2).exp()).view_as(context.mean)

    def _describe(self, context: Context, wanted: Tensor | None, last: nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        """For each wanted coefficient: its prediction, the sources less that, and the last layer's output."""
        lower, upper = context.bins()
        predictions = torch.cat([context.mean[:, None], context.hypotheses], dim=1)
        # A bin says little about a prediction that lies well inside it.
        slack = (upper - lower)[:, None] / 4
        centre = (lower + upper)[:, None] / 2
        misses = (predictions.clamp(centre - slack, centre + slack) - predictions) * context.known[:, None]
        decoded = torch.cat([fill_dc(context.indices[:, :1], context.known[:, :1]), context.indices[:, 1:]], dim=1)
        sources = torch.cat([predictions, decoded[:, None]], dim=1)

        unit = (context.step / 16).sqrt().view(-1, 1, 1, 1)  # between steps and grey levels, so both stay in range
        source_pictures, miss_pictures = inverse_dct(sources), inverse_dct(misses)
        level = _smooth(decoded[:, :1])
        guide = inverse_dct(context.guide)[:, None] - _smooth(context.guide[:, :1])
        best = source_pictures[:, 1:2]
        pictures = torch.cat(
            [
                source_pictures[:, -1:] - level,
                best + miss_pictures[:, 1:2] - source_pictures[:, -1:],
                source_pictures[:, [0, *range(2, HYPOTHESES + 1)]] - best,
                2 * miss_pictures,
                guide / 2,
            ],
            dim=1,
        )
        blocks = _block_features(context, misses, decoded, unit)
        per_pixel, features = self.unet(soft_limit(pictures * unit), blocks, _conditions(context))
        per_pixel = per_pixel.to(pictures.dtype)
        blended = (per_pixel[:, 1:].softmax(1) * source_pictures).sum(1, keepdim=True) + per_pixel[:, :1] / (4 * unit)
        shift, *per_band = self.per_band(features).to(pictures.dtype).chunk(3, dim=1)
        prediction = dct(blended[:, 0]) + shift / unit

        batch, _, rows, columns = prediction.shape
        place = (
            torch.arange(prediction.numel(), device=prediction.device)
            if wanted is None
            else wanted.flatten().nonzero()[:, 0]
        )

        def pick(values: Tensor) -> Tensor:
            return values.flatten() if wanted is None else values.flatten().index_select(0, place)

        middle, known = pick(prediction), pick(context.known)
        others = torch.stack([pick(source) for source in sources.unbind(1)], dim=1) - middle[:, None]
        edges = torch.stack([pick(lower) - middle, pick(upper) - middle], dim=1) * known[:, None]
        sizes = torch.cat([others.abs(), torch.stack([pick(context.spread), pick(context.guide).abs()], dim=1)], dim=1)
        extra = torch.stack([known.to(middle.dtype), *map(pick, per_band)], dim=1)
        inputs = torch.cat([log_size(sizes), soft_limit(2 * torch.cat([others, edges], dim=1)), extra], dim=1)
        count = rows * columns
        block, band = place // (BANDS * count) * count + place % count, place // count % BANDS
        per_block = self.per_block(features).permute(0, 2, 3, 1).reshape(batch * count, -1)
        outputs, size = [], _ROWS_AT_ONCE if inputs.device.type == "cpu" else len(inputs)
        for own, its_block, its_band in zip(*(each.split(size) for each in (inputs, block, band)), strict=True):
            hidden = self.first(own).add_(per_block.index_select(0, its_block))
            hidden = hidden.add_(self.band.weight.to(hidden.dtype).index_select(0, its_band)).relu_()
            outputs.append(last(hidden + self.hidden(hidden).relu_()))
        return middle, others, torch.cat(outputs).to(middle.dtype)


def _block_features(context: Context, misses: Tensor, decoded: Tensor, unit: Tensor) -> Tensor:
    signed, sized = slice(0, _SIGNED_BANDS), slice(0, _SIZED_BANDS)
    sizes = [misses[:, 1, sized], context.indices[:, sized], context.hypotheses[:, 0, sized], context.spread[:, sized]]
    return torch.cat(
        [
            soft_limit(misses[:, :2, signed].flatten(1, 2) * unit),
            log_size(torch.cat([*sizes, context.miss], dim=1).abs()),
            (context.weight + 1e-3).log() / 3,
            context.known[:, :1],
            decoded[:, :1] * unit**2 / 32,
        ],
        dim=1,
    )


def _conditions(context: Context) -> Tensor:
    """Describe the stage and the quantiser, [batch, conditions]."""
    shares = [mask.to(context.step.dtype).mean((2, 3)) for mask in (context.known, context.wanted)]
    log_step = (context.step / 24).log()
    has_reference = context.weight.amax((1, 2, 3)) > 0
    return torch.cat([*shares, torch.stack([log_step, log_step**2, context.chroma, has_reference], 1)], 1)


def _smooth(dc: Tensor) -> Tensor:
    """The picture that block means make when they are interpolated."""
    return functional.interpolate(dc / math.sqrt(BANDS), scale_factor=8, mode="bilinear")
