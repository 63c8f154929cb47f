"""The learned prior: a small U-Net that turns a stage's context into a mixture for each of its coefficients."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.blending import high_pass
from dmvc_torch.codecs.pyramid.context import Context, Mixture
from dmvc_torch.codecs.pyramid.generations import Sizes
from dmvc_torch.codecs.pyramid.layout import BANDS, phase_of
from dmvc_torch.codecs.pyramid.quantiser import FRACTION, NARROWEST, WIDEST
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual, channels_last, log_size, soft_limit

FEATURES = 48
_COMPONENTS = 2
_OUTPUTS = 4 * _COMPONENTS + 1  # for each: a logit, a scale, the prediction's gain and an offset; and the dead zone
_PHASE_BANDS = (0, 1, 2, 5)  # one band of each order of phases
_LOG_SCALE_RANGE = 7.0
_DEEPEST_LEVEL = 6  # coarser ones count as this one


class Conditioning(nn.Module):
    """Turns `Context.conditions` into biases for layers of these widths."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.widths = widths
        self.layers = nn.Sequential(nn.Linear(10, 64), nn.SiLU(), nn.Linear(64, sum(widths)))

    def forward(self, conditions: Tensor) -> tuple[Tensor, ...]:
        level, log_step, colour, references, frames, finer = conditions.unbind(1)
        level = level.clamp(max=_DEEPEST_LEVEL)
        inputs = level / 2 - 1.5, level.clamp(max=3) - 2, (log_step - level) / 2 - 1, log_step / 2 - 2, 2 * colour - 1
        counts = 2 * references.clamp(max=1) - 1, references.clamp(1, 2) - 1
        temporal = frames, finer, frames * (references - frames).clamp(max=1)
        return self.layers(torch.stack([*inputs, *counts, *temporal], 1))[..., None, None].split(self.widths, 1)


class StageNetwork(nn.Module):
    """The layers from a stage's features to its mixture. On level 1, with most positions and few bits, it is shallow.

    serves: for each head, whether it is for that level.
    """

    def __init__(self, widths: Sequence[int], blocks: int, features: int, serves: Sequence[bool]) -> None:
        super().__init__()
        (fine, coarse, width), deep = widths, not all(serves)
        self.condition = Conditioning(fine, coarse, width)
        self.enter = Convolution(features, fine, 3)
        self.down = Convolution(fine, coarse, 2, stride=2)
        self.coarse = Convolution(coarse, coarse, 3)
        self.deep_coarse = nn.Sequential(*(Residual(coarse) for _ in range(blocks * deep)))
        self.deep_fine = nn.ModuleList(Residual(fine) for _ in range(2 * deep))
        self.up = Enlargement(coarse, fine)
        self.fine = Convolution(fine, fine, 3)
        self.mix = nn.ModuleList(Convolution(fine + features, width, 1) for _ in serves)
        self.heads = nn.ModuleList(nn.Linear(width, BANDS * _OUTPUTS) for _ in serves)
        with torch.no_grad():
            for head in self.heads.children():
                weight, bias = head.parameters()
                weight.mul_(0.1)
                bias.view(BANDS, -1)[:] = torch.tensor([0.5, -0.5, -0.6, 0.2, 0.3, -0.3, 0, 0, 0])

    def margin(self, context: Context) -> int:
        """Count the rows that it looks at."""
        return 6 if self._is_shallow(context) else 12 + 4 * len(self.deep_coarse)

    def mixture(self, context: Context, features: Tensor, predicted: Tensor, more: Tensor | None = None) -> Mixture:
        """predicted: what the means are a multiple of. more: to add to the first layer."""
        (fine_bias, coarse_bias, head_bias), shallow = self.condition(context.conditions), self._is_shallow(context)
        fine = self.enter(features).add_(fine_bias if more is None else fine_bias + more)
        fine = fine if shallow else self.deep_fine[0](fine)
        coarse = self.down(fine.relu()).add_(coarse_bias)
        coarse = self.coarse(coarse.relu(), plus=coarse)
        fine = self.up((coarse if shallow else self.deep_coarse(coarse)).relu()).add_(fine)
        fine = self.fine(fine.relu(), plus=fine)
        fine = fine if shallow else self.deep_fine[1](fine)
        outputs = self._outputs(fine, features, head_bias, context).to(features.dtype)  # under autocast too
        logits, sizes, gains, offsets, dead_zone = outputs.split(_COMPONENTS, 1)
        scales = ((sizes * (2 / _LOG_SCALE_RANGE)).tanh() * _LOG_SCALE_RANGE - 1).exp()
        means = self._gain(gains) * context.select(predicted)[:, None] + offsets * (scales + 0.1)
        dead_zone = (NARROWEST + (WIDEST - NARROWEST) * (2 * dead_zone).sigmoid()) / FRACTION
        return Mixture(functional.logsigmoid(2 * (logits - logits.flip(1))), means, scales, dead_zone)

    def _is_shallow(self, context: Context) -> bool:
        return context.finest if len(self.heads) > 1 else not self.deep_fine

    def _gain(self, output: Tensor) -> Tensor:
        return (4 * output + 0.4).sigmoid()  # it saturates, since a large coefficient needs a gain of just 1

    def _outputs(self, fine: Tensor, features: Tensor, bias: Tensor, context: Context) -> Tensor:
        """Run each band's head at the places of this stage only. Returns [B, outputs, parts, h / 2, w / 2]."""
        head = -self._is_shallow(context)
        mixing, mixing_bias = self.mix[head].parameters()
        weight, head_bias = (each.unflatten(0, (BANDS, -1)) for each in self.heads[head].parameters())
        places = [(band, phase_of(band, each)) for band in range(BANDS) for each in context.quarters]
        found: dict[tuple[int, tuple[int, int]], Tensor] = {}
        for y, x in dict.fromkeys(phase for _, phase in places):
            seen = torch.cat([each.permute(0, 2, 3, 1)[:, y::2, x::2] for each in (fine, features)], 3).flatten(1, 2)
            hidden = functional.linear(seen, mixing).add_(bias.flatten(1)[:, None] + mixing_bias).relu_()
            bands = [band for band, phase in places if phase == (y, x)]
            own, own_bias = (torch.cat([each[band] for band in bands]) for each in (weight, head_bias))
            outputs = own_bias[:, None].baddbmm(own.expand(len(hidden), -1, -1), hidden.mT)
            found |= {(band, (y, x)): each for band, each in zip(bands, outputs.split(_OUTPUTS, 1), strict=True)}
        return torch.stack([found[each] for each in places], 2).unflatten(3, (fine.shape[2] // 2, -1))


class FramePrior(StageNetwork):
    """The shipped prior for frames that are predicted from frames. Sharing one costs lone pictures 7%."""

    dmvc_codec, dmvc_part = "pyramid", "prior"

    def __init__(self, sizes: Sizes = Sizes()) -> None:
        super().__init__(sizes.prior, sizes.prior_blocks, FEATURES, (False, True))

    def forward(self, context: Context) -> Mixture:
        return self.mixture(context, features_of(context), context.predicted)


class Prior(FramePrior):
    """The prior of `pyramid-1` for pictures, with one network for all levels."""

    def _gain(self, output: Tensor) -> Tensor:
        return 0.6 + output


def features_of(context: Context, *more: Tensor) -> Tensor:
    known, low = context.known, high_pass(context.low)
    surprise, low_surprise = context.indices - context.predicted * known, low - context.predicted_low
    signed = torch.cat([surprise, context.predicted[:, :3], low, low_surprise[:, :1]], 1)
    sizes = [surprise, context.predicted, context.indices[:, :3], context.parents, (context.doubt + 1e-4).sqrt()]
    sizes += [each.abs().sum(1, True) for each in (low, low_surprise)]
    phases = torch.stack([known[:, band] for band in _PHASE_BANDS], 1).expand(len(low), -1, -1, -1)
    return channels_last([soft_limit(signed), log_size(torch.cat(sizes, 1).abs()), phases, *more])
