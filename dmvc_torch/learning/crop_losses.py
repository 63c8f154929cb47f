"""The losses of the shipped parts of `pyramid` on cached crops."""

import math

import torch
from torch import Tensor

from dmvc_torch.codecs.pyramid.analysis import dequantise
from dmvc_torch.codecs.pyramid.context import known_after
from dmvc_torch.codecs.pyramid.layout import QUARTERS, divided
from dmvc_torch.codecs.pyramid.matcher import Matcher
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.references import warp
from dmvc_torch.codecs.pyramid.simulation import mode_bits
from dmvc_torch.codecs.pyramid.tiered_prior import in_tiles
from dmvc_torch.learning.datasets.crop_batches import CachedBatch, Stack, WholeFrame
from dmvc_torch.learning.datasets.crops import Crop, Group, context_of, decoded_of
from dmvc_torch.precision import present_autocast, without_autocast
from dmvc_torch.sideinfo.exact import box_mean
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.tiling import Tiling

_LOSSES = {"matcher": "rate", "motion": "rate", "prior": "rate", "restorer": "distortion"}
_FREE_ERROR = 0.35  # steps: a prediction's error below this costs next to nothing
_LEAST_BITS = 0.02  # for each pixel, so that an empty frame does not outweigh the others
_BORDER = 2  # samples of a matcher's crop that do not count


class CropLosses:
    """Each part's own loss on cached crops. A scene's is relative to a rough guess, so that all rates count alike."""

    def __init__(self, parts: PyramidPrior, batch: CachedBatch) -> None:
        self.parts, self._batch = parts, batch
        self._networks = present_autocast(parts.blender.settings.device)

    def __call__(self) -> dict[str, Tensor]:
        """Sum the losses into a rate and a distortion, as far as the batch has parts for them."""
        functions = {"matcher": self._mismatch, "prior": self._bits, "restorer": self._error}
        losses: dict[str, Tensor] = {}
        with without_autocast():
            for part, groups in self._batch.parts.items():
                each = [
                    (functions[part](own.crops, own.stages, own.group) * own.crops["weight"]).sum()
                    if isinstance(own, Stack)
                    else self._misprediction(own) / len(groups)
                    for own in groups
                ]
                losses[_LOSSES[part]] = torch.stack(each).sum() + losses.get(_LOSSES[part], 0)
        return losses

    def _bits(self, crop: Crop, stages: list[range], group: Group) -> Tensor:
        first, tiling = (
            context_of(crop, range(0), group),
            Tiling(crop["modes"].long(), group.tile) if group.tile else Tiling(),
        )
        with self._networks():
            forecast = self.parts.forecast(first, self._batch.temporal)
        total = torch.zeros_like(crop["weight"])
        for quarters in stages:
            context = in_tiles(context_of(crop, quarters, group), tiling, forecast)
            with self._networks():
                mixture = self.parts.predict(context, self._batch.temporal)
            bits = mixture.information(context.select(crop["indices"]))
            luma, chroma = bits.flatten(1).tensor_split([bits[0].numel() // 3], 1)
            total = total + (luma.sum(1) + chroma.sum(1) * context.conditions[:, 2]) * (
                QUARTERS / len(quarters) / len(stages)
            )
        if tiling.modes is None:
            return total
        return total + mode_bits(self.parts.mode_logits(first, forecast, group.tile), tiling.modes) * crop["adaptive"]

    def _error(self, crop: Crop, stages: list[range], group: Group) -> Tensor:
        decoded, truth = decoded_of(crop)
        with self._networks():
            restored = self.parts.restore(decoded, self._batch.temporal)
        error = (restored - truth).square().sum((2, 3))
        return error[:, 0] + error[:, 1:].sum(1) * decoded.conditions[:, 2]

    def _mismatch(self, crop: Crop, stages: list[range], group: Group) -> Tensor:
        (quarters,) = stages
        matcher, blender, low, truth = self.parts.matcher, self.parts.blender, crop["low"], crop["coefficients"]
        assert isinstance(matcher, Matcher)
        flows = matcher.refine(crop["flow"], crop["terms"]) - crop["origin"][:, None, :, None, None]
        warped = warp(crop["finer"], group.levels.start, flows, (2 * low.shape[2], 2 * low.shape[3]))
        hypotheses, known = (
            blender.hypotheses(low, warped, crop["mid_grey"].view(-1, 1, 1, 1)),
            known_after(quarters.start, low),
        )
        side = blender(hypotheses, low, dequantise(crop["indices"]) * known, known, quarters.start)
        wanted = 1 - known if quarters.start < QUARTERS else known
        return _gaussian_bits(truth, side.details, wanted)[:, _BORDER:-_BORDER, _BORDER:-_BORDER].sum((1, 2))

    def _misprediction(self, drawn: WholeFrame) -> Tensor:
        """Return the logarithm of `_gaussian_bits` for a frame's luma: before a stage of each level, and at the end."""
        frame, quarters, costs = drawn.frame.scene, divided(2)[drawn.known // 2], []
        state = drawn.frame.state(self.parts)
        for truth, indices in zip(frame.coefficients.details[::-1], frame.indices.details[::-1], strict=True):
            state.begin()
            state.indices = indices.flatten(1, 2) * (known := known_after(drawn.known, indices))
            predicted = state.among_positions(quarters).predicted[:, :DETAILS, : truth.shape[3], : truth.shape[4]]
            costs.append(_gaussian_bits(truth[:, 0], predicted, 1 - known[:, :DETAILS]).sum())
            state.indices = indices.flatten(1, 2)
        for truth, predicted in zip(frame.coefficients.details, state.decoded().predicted, strict=False):
            costs.append(_gaussian_bits(truth[:, 0], predicted[:, :DETAILS], torch.ones_like(truth[:, 0])).sum())
        return (torch.stack(costs).sum() / frame.pixels + _LEAST_BITS).log()


def _gaussian_bits(truth: Tensor, predicted: Tensor, wanted: Tensor) -> Tensor:
    """Stand in for the prior by a Gaussian code that knows the local error, with the prediction or without it.

    All are bands [B, bands, h, w], and wanted is 1 where they count. Returns a cost [B, h, w].
    """
    errors = torch.stack([truth - predicted, truth]).square() * (wanted / _FREE_ERROR**2)
    bits = box_mean(((errors.log1p() + box_mean(errors, 1).log1p()) / wanted.mean()).sum(2), 1)
    return (math.log(2) - (-4 * bits).logsumexp(0)) / 8
