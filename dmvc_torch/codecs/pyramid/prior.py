"""The learned prior: a small U-Net that turns a stage's context into a mixture for each of its coefficients."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.blending import high_pass
from dmvc_torch.codecs.pyramid.context import Context, Mixture
from dmvc_torch.codecs.pyramid.generations import Sizes
from dmvc_torch.codecs.pyramid.layout import BANDS, phase_of
from dmvc_torch.codecs.pyramid.quantiser import FRACTION, NARROWEST, WIDEST
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual, log_size, soft_limit

_FEATURES = 48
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


class Prior(nn.Module):
    """The shipped prior, for all levels. Level 1 has most positions and few bits, so it skips the deeper layers."""

    dmvc_codec, dmvc_part = "pyramid", "prior"

    def __init__(self, sizes: Sizes = Sizes()) -> None:
        super().__init__()
        fine, coarse, width = sizes.prior
        self.margins = 6, 12 + 4 * sizes.prior_blocks  # the rows that it looks at, on level 1 and on the others
        self.condition = Conditioning(fine, coarse, width)
        self.enter = Convolution(_FEATURES, fine, 3)
        self.down = Convolution(fine, coarse, 2, stride=2)
        self.coarse = Convolution(coarse, coarse, 3)
        self.deep_coarse = nn.Sequential(*(Residual(coarse) for _ in range(sizes.prior_blocks)))
        self.deep_fine = nn.ModuleList([Residual(fine), Residual(fine)])
        self.up = Enlargement(coarse, fine)
        self.fine = Convolution(fine, fine, 3)
        self.mix = nn.ModuleList(Convolution(fine + _FEATURES, width, 1) for _ in range(2))
        self.heads = nn.ModuleList(nn.Linear(width, BANDS * _OUTPUTS) for _ in range(2))
        with torch.no_grad():
            for head in self.heads.children():
                weight, bias = head.parameters()
                weight.mul_(0.1)
                bias.view(BANDS, -1)[:] = torch.tensor([0.5, -0.5, -0.6, 0.2, 0.3, -0.3, 0, 0, 0])

    def forward(self, context: Context) -> Mixture:
        fine_bias, coarse_bias, head_bias = self.condition(context.conditions)
        features = _features(context)
        fine = self.enter(features).add_(fine_bias)
        fine = fine if context.finest else self.deep_fine[0](fine)
        coarse = self.down(fine.relu()).add_(coarse_bias)
        coarse = self.coarse(coarse.relu()).add_(coarse)
        fine = self.up((coarse if context.finest else self.deep_coarse(coarse)).relu()).add_(fine)
        fine = self.fine(fine.relu()).add_(fine)
        fine = fine if context.finest else self.deep_fine[1](fine)
        outputs = self._outputs(fine, features, head_bias, context).to(features.dtype)  # under autocast too
        logits, sizes, gains, offsets, dead_zone = outputs.split(_COMPONENTS, 1)
        scales = ((sizes * (2 / _LOG_SCALE_RANGE)).tanh() * _LOG_SCALE_RANGE - 1).exp()
        means = self._gain(gains) * context.select(context.predicted)[:, None] + offsets * (scales + 0.1)
        dead_zone = (NARROWEST + (WIDEST - NARROWEST) * (2 * dead_zone).sigmoid()) / FRACTION
        return Mixture(functional.logsigmoid(2 * (logits - logits.flip(1))), means, scales, dead_zone)

    def _gain(self, output: Tensor) -> Tensor:
        return 0.6 + output

    def _outputs(self, fine: Tensor, features: Tensor, bias: Tensor, context: Context) -> Tensor:
        """Run each band's head at the places of this stage only. Returns [B, outputs, parts, h / 2, w / 2]."""
        mixing, mixing_bias = self.mix[context.finest].parameters()
        weight, head_bias = (each.unflatten(0, (BANDS, -1)) for each in self.heads[context.finest].parameters())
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


class FramePrior(Prior):
    """The shipped prior for frames that are predicted from frames. Sharing one costs lone pictures 7%."""

    def _gain(self, output: Tensor) -> Tensor:
        return (4 * output + 0.4).sigmoid()  # it saturates, since a large coefficient needs a gain of just 1


def _features(context: Context) -> Tensor:
    known, low = context.known, high_pass(context.low)
    surprise, low_surprise = context.indices - context.predicted * known, low - context.predicted_low
    signed = torch.cat([surprise, context.predicted[:, :3], low, low_surprise[:, :1]], 1)
    sizes = [surprise, context.predicted, context.indices[:, :3], context.parents, (context.doubt + 1e-4).sqrt()]
    sizes += [each.abs().sum(1, True) for each in (low, low_surprise)]
    phases = torch.stack([known[:, band] for band in _PHASE_BANDS], 1).expand(len(low), -1, -1, -1)
    features = torch.cat([soft_limit(signed), log_size(torch.cat(sizes, 1).abs()), phases], 1)
    return features.contiguous(memory_format=torch.channels_last)
