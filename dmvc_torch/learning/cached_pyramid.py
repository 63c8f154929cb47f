"""Training the shipped parts of `pyramid` on cached crops. A scene is matched once, so a CPU gets much further."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid.analysis import dequantise
from dmvc_torch.codecs.pyramid.context import known_after
from dmvc_torch.codecs.pyramid.layout import QUARTERS
from dmvc_torch.codecs.pyramid.matcher import Matcher
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.references import warp
from dmvc_torch.learning.datasets.crop_batches import Batch
from dmvc_torch.learning.datasets.crops import Crop, context_of, decoded_of
from dmvc_torch.learning.prior import MuonTraining
from dmvc_torch.sideinfo.exact import box_mean

_LOSSES = {"matcher": "mismatch", "prior": "rate", "restorer": "distortion"}
_FREE_ERROR = 0.35  # steps: a prediction's error below this costs next to nothing
_BORDER = 2  # samples of a matcher's crop that do not count


class CachedTraining(MuonTraining):
    """Lowers some parts' losses. Each scene's is relative to a rough guess of it, so that all rates count alike."""

    def __init__(self, parts: PyramidPrior, names: Sequence[str], steps: int, learning_rate: float) -> None:
        super().__init__(steps, learning_rate)
        self.parts, self.names = parts, [*names, *["blender"] * ("matcher" in names)]

    def trained(self) -> list[nn.Parameter]:
        return [parameter for name in self.names for parameter in getattr(self.parts, name).parameters()]

    def losses(self, batch: Mapping[str, Batch]) -> dict[str, Tensor]:
        functions, losses = {"matcher": self._mismatch, "prior": self._bits, "restorer": self._error}, {}
        for part, groups in batch.items():
            each = [(functions[part](own.crops, own.quarters, own.group) * own.crops["weight"]).sum() for own in groups]
            losses[_LOSSES[part]] = torch.stack(each).sum()
        if "mismatch" in losses:  # it stands for a rate
            losses["rate"] = losses.pop("mismatch") + losses.get("rate", 0)
        return losses

    def transfer_batch_to_device(self, batch: Mapping[str, Batch], device: torch.device, dataloader_idx: int) -> Any:
        return {
            part: [replace(own, crops={key: each.to(device) for key, each in own.crops.items()}) for own in groups]
            for part, groups in batch.items()
        }

    def _bits(self, crop: Crop, quarters: range, group: str) -> Tensor:
        context = context_of(crop, quarters, group == "finest")
        bits = self.parts.prior(context).information(context.select(crop["indices"]))
        luma, chroma = bits.flatten(1).tensor_split([bits[0].numel() // 3], 1)
        return (luma.sum(1) + chroma.sum(1) * context.conditions[:, 2]) * (QUARTERS / len(quarters))

    def _error(self, crop: Crop, quarters: range, group: str) -> Tensor:
        decoded, truth = decoded_of(crop)
        error = (self.parts.restorer(decoded) - truth).square().sum((2, 3))
        return error[:, 0] + error[:, 1:].sum(1) * decoded.conditions[:, 2]

    def _mismatch(self, crop: Crop, quarters: range, group: str) -> Tensor:
        """Stand in for the prior by a Gaussian code that knows the local error, with the prediction or without it."""
        matcher, blender, low, truth = self.parts.matcher, self.parts.blender, crop["low"], crop["coefficients"]
        assert isinstance(matcher, Matcher)
        flows = matcher.refine(crop["flow"], crop["terms"]) - crop["origin"][:, None, :, None, None]
        warped = warp(crop["finer"], 1 if group == "finest" else 2, flows, (2 * low.shape[2], 2 * low.shape[3]))
        hypotheses, known = (
            blender.hypotheses(low, warped, crop["mid_grey"].view(-1, 1, 1, 1)),
            known_after(quarters.start, low),
        )
        side = blender(hypotheses, low, dequantise(crop["indices"]) * known, known, quarters.start)
        wanted = 1 - known if quarters.start < QUARTERS else known
        errors = torch.stack([truth - side.details, truth]).square() * (wanted / _FREE_ERROR**2)
        bits = (errors.log1p() + box_mean(errors, 1).log1p()) / wanted.mean()
        best = -(-4 * box_mean(bits.sum(2), 1)).logsumexp(0) / 4
        return best[:, _BORDER:-_BORDER, _BORDER:-_BORDER].sum((1, 2)) / 2
