"""The prior of `pyramid-2`. It forecasts a level once, from its low band and the references, and then each stage
corrects that by the indices so far. The forecast is made among positions, and goes through the secondary transform."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid.blending import high_pass
from dmvc_torch.codecs.pyramid.context import Context, Mixture
from dmvc_torch.codecs.pyramid.generations import GENERATIONS, Sizes
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, MID_GREY
from dmvc_torch.codecs.pyramid.prior import FEATURES, Conditioning, StageNetwork, features_of
from dmvc_torch.precision import without_autocast
from dmvc_torch.sideinfo.exact import box_mean
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual, channels_last, log_size, soft_limit
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.secondary import MODES
from dmvc_torch.transform.tiling import Tiling, mode_costs

_LEVEL_FEATURES, _MORE_FEATURES = 32, 16
_MODE_FEATURES, _MODE_WIDTH = 8, 32  # the first for each orientation
_OUTPUTS = (BANDS, DETAILS + 1, DETAILS * _MODE_FEATURES)
_LEAST_CONTRAST = 0.3  # steps


@dataclass(frozen=True)
class Forecast:
    """What is expected of a level's details before any are decoded."""

    correction: Tensor  # [B, 9, h, w]: to add to the references' prediction, which each stage renews
    variance: Tensor  # [B, 4, h, w]: for luma's bands, and for chroma
    features: Tensor  # for the stages
    clues: Tensor  # for the modes


def in_tiles(context: Context, tiling: Tiling, forecast: Forecast | None = None) -> Context:
    """Take a context, whose predictions are still among positions, through the secondary transform."""
    frequencies = tiling.frequencies(context.low).flatten(1, 2)
    predicted, doubt = tiling.coded(context.predicted), tiling.averaged(context.doubt)
    coded = replace(context, predicted=predicted, doubt=doubt, frequencies=frequencies)
    if forecast is None:
        return coded
    luma, chroma = forecast.variance.split(DETAILS, 1)
    spread = 0.5 * torch.cat([tiling.averaged(luma), chroma], 1).log()
    return replace(
        coded, forecast=predicted + tiling.coded(forecast.correction), spread=spread, features=forecast.features
    )


class Forecaster(nn.Module):
    """Residual blocks at a level's own size, around others at half of it."""

    def __init__(self, fine: int, coarse: int, fine_blocks: int, coarse_blocks: int, features: int) -> None:
        super().__init__()
        self.margin = 8 + 2 * fine_blocks + 4 * coarse_blocks  # the rows that it looks at
        self.condition = Conditioning(fine, coarse, 2 * fine)
        self.enter = Convolution(_LEVEL_FEATURES, fine, 3 if fine_blocks else 1)
        self.before = nn.Sequential(*(Residual(fine) for _ in range(fine_blocks // 2)))
        self.down = Convolution(fine, coarse, 2, stride=2)
        self.coarse = nn.Sequential(*(Residual(coarse) for _ in range(coarse_blocks)))
        self.up = Enlargement(coarse, fine)
        self.after = nn.Sequential(*(Residual(fine) for _ in range((fine_blocks + 1) // 2)))
        self.widen = Convolution(fine, 2 * fine, 1)
        self.leave = Convolution(2 * fine, sum(_OUTPUTS), 1)
        self.hand_over = Convolution(2 * fine, features, 1)
        self.modes = nn.Sequential(
            nn.Linear(_MODE_FEATURES + 2 * MODES, _MODE_WIDTH), nn.SiLU(), nn.Linear(_MODE_WIDTH, MODES)
        )
        for each in (*self.leave.parameters(), *self.hand_over.parameters()):
            nn.init.zeros_(each)

    def forward(self, context: Context) -> Forecast:
        fine_bias, coarse_bias, wide_bias = self.condition(context.conditions)
        with without_autocast():
            features, error = _level_features(context)
        fine = self.before(self.enter(features).add_(fine_bias))
        coarse = self.coarse(self.down(fine.relu()).add_(coarse_bias))
        hidden = self.widen(self.after(self.up(coarse).add_(fine))).add_(wide_bias).relu_()
        own, size, clues = self.leave(hidden).contiguous().to(features.dtype).split(_OUTPUTS, 1)
        correction = own.unflatten(1, (CHANNELS, -1)) * (0.25 * error[:, :, None])
        errors = torch.cat([*[error[:, :1]] * DETAILS, error[:, 1:].mean(1, True)], 1)
        return Forecast(
            correction.flatten(1, 2), (size * 0.5).tanh().mul(8).exp() * errors.square(), self.hand_over(hidden), clues
        )


class TieredPrior(nn.Module):
    """The shipped prior for pictures. It has three sizes of networks, and `Context.tier` names a level's."""

    dmvc_codec, dmvc_part = "pyramid", "prior"

    def __init__(self, sizes: Sizes = GENERATIONS["pyramid-2"].configuration.sizes) -> None:
        super().__init__()
        self.forecasters = nn.ModuleList(Forecaster(*each[4:], each[0]) for each in sizes.tiers)  # type: ignore[call-arg]
        self.stages = nn.ModuleList(
            StageNetwork(each[:3], each[3], FEATURES + _MORE_FEATURES, [not each[3]]) for each in sizes.tiers
        )

    def margin(self, context: Context) -> int:
        """Count the rows that a stage looks at, or before the stages the forecast."""
        return self._stage(context).margin(context) if context.quarters else self._forecaster(context).margin

    def forecast(self, context: Context) -> Forecast:
        """Take a level's context before its first stage, and before `in_tiles`."""
        return self._forecaster(context)(context)

    def mode_logits(self, context: Context, forecast: Forecast, side: int) -> Tensor:
        """Weigh each tile's modes, [B, 3, rows, columns, 4], mostly by what they would cost for the forecast."""
        with torch.no_grad():
            costs = mode_costs(forecast.correction[:, :DETAILS] + context.predicted[:, :DETAILS], side)
        savings = soft_limit((costs - costs[..., :1]) * 0.2)
        clues = nn.functional.avg_pool2d(forecast.clues, side).unflatten(1, (DETAILS, -1)).movedim(2, -1)
        logits = self._forecaster(context).modes(torch.cat([4 * clues, savings, 0.5 * costs.log1p() - 1], -1))
        return 2 * logits.to(costs.dtype) + 4 * clues[..., :MODES] - 0.5 * savings

    def forward(self, context: Context) -> Mixture:
        assert context.forecast is not None and context.spread is not None and context.frequencies is not None
        forecast, luma = context.forecast[:, :DETAILS].detach(), slice(DETAILS)
        surprise = soft_limit((context.indices[:, luma] - forecast) * context.known[:, luma])
        places = (context.frequencies > 0) * (2 - 0.6 * context.frequencies.clamp(min=1).log())
        features = features_of(context, surprise, log_size(forecast.abs()), 0.5 * context.spread, places)
        return self._stage(context).mixture(context, features, context.forecast, context.features)

    def _forecaster(self, context: Context) -> Forecaster:
        return cast(Forecaster, self.forecasters[context.tier])

    def _stage(self, context: Context) -> StageNetwork:
        return cast(StageNetwork, self.stages[context.tier])


def _level_features(context: Context) -> tuple[Tensor, Tensor]:
    """Show the low band and the prediction over their local contrast, so that an edge looks alike at any strength.

    Returns the features, and for each channel the contrast that the prediction leaves.
    """
    low = high_pass(context.low)
    surprise, (level, log_step) = low - context.predicted_low, context.conditions.T[:2, :, None, None, None]
    both = torch.cat([low, surprise], 1)
    sizes = (box_mean(box_mean(both.square(), 1), 1) + _LEAST_CONTRAST**2).sqrt()
    contrast, error = sizes.chunk(2, 1)
    colours = context.low * (log_step - level).exp2() * (2 / MID_GREY)
    signed = torch.cat(
        [both / sizes, soft_limit(2 * context.predicted / contrast.repeat_interleave(DETAILS, 1)), colours], 1
    )
    others = torch.cat([context.parents, (context.doubt + 1e-4).sqrt(), context.predicted[:, :DETAILS].abs()], 1)
    return channels_last([signed, 0.6 * sizes.log(), log_size(others)]), torch.minimum(contrast, error)
