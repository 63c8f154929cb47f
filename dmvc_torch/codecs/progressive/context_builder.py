"""From the references and the stages decoded so far to the context of the next. Training and decoding share this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.blocks.layout import CHROMA, LUMA, Stage, region_of
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.context import Context
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match, Shifts
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.dct import BANDS, dct, inverse_dct
from dmvc_torch.transform.quantiser import Quantiser

_MATCHED_BANDS = 36  # the last diagonals are nearly all zero, and would add only time to the match


@dataclass(frozen=True)
class Prediction:
    """The fields of a `Context` that come from the references, in grey levels. Weight and miss are one per frame."""

    mean: Tensor
    spread: Tensor
    hypotheses: Tensor
    weight: Tensor
    miss: Tensor


class Predictor(Protocol):
    """Where a tile's candidates come from: other views, or the frames around it."""

    def observe(self, decoded: DecodedBins) -> None:
        """Update the matches after a stage of luma."""

    def luma(self) -> Prediction: ...

    def chroma(self, decoded: DecodedBins, guide: Tensor) -> Prediction:
        """Predict chroma along the flows of the last prediction of luma."""

    def matches(self) -> list[Match]: ...

    def shifts(self) -> Shifts: ...


class ContextBuilder:
    """Builds the prior's contexts for one tile of some frames. `like` has the dtype and the device to work in."""

    _indices: Tensor  # of the current component, [frames * channels, 64, rows, columns]
    _known: Tensor
    _prediction: Prediction | None

    def __init__(
        self,
        predictor: Callable[[DecodedBins], Predictor],
        tile: Region,
        quantiser: Quantiser,
        frames: int,
        like: Tensor,
    ) -> None:
        self._tile, self._quantiser, self._frames, self._like = tile, quantiser, frames, like
        self._begin(LUMA)
        self._guide = torch.zeros_like(self._indices)
        self.predictor = predictor(self._decoded())

    def context(self, stage: Stage | None) -> Context:
        """Build the context of the next stage or, with None, that for restoring a finished component."""
        self._enter(stage)
        wanted, known = torch.zeros_like(self._known), self._known.clone()
        if stage is not None:
            stage.put(wanted, torch.ones_like(stage.take(wanted)))
        return assemble(self._predicted(), self._quantiser, wanted, known, self._indices.clone(), self._guide)

    def update(self, stage: Stage, indices: Tensor) -> None:
        self._enter(stage)
        stage.put(self._indices, indices)
        stage.put(self._known, torch.ones_like(indices))
        self._bands = stage.bands.stop
        if self._component == CHROMA or self._bands <= _MATCHED_BANDS:
            self._prediction = None
        if self._component == LUMA and self._bands <= _MATCHED_BANDS:
            self.predictor.observe(self._decoded())

    def _predicted(self) -> Prediction:
        if self._prediction is None:
            is_luma = self._component == LUMA
            self._prediction = self.predictor.luma() if is_luma else self.predictor.chroma(self._decoded(), self._guide)
        return self._prediction

    def _enter(self, stage: Stage | None) -> None:
        """Turn to chroma at its first stage. Its guide is the quantised luma, which does not depend on the prior."""
        if stage is not None and stage.component != self._component:
            self._predicted()
            self._guide = guide_of(inverse_dct(self._decoded().centre(slice(0, BANDS))))
            self._begin(CHROMA)

    def _begin(self, component: int) -> None:
        region = region_of(self._tile, component)
        self._component, self._bands = component, 0
        self._prediction = None
        self._indices = self._like.new_zeros(self._frames * (1 + component), BANDS, region.rows, region.columns)
        self._known = torch.zeros_like(self._indices, dtype=torch.bool)

    def _decoded(self) -> DecodedBins:
        lower, upper = self._quantiser.bin(self._indices)
        return DecodedBins(lower, upper, self._known[0, 0].to(lower.dtype), self._bands, self._quantiser.steps[0])


def spread_of(hypotheses: Tensor, mean: Tensor, share: Tensor) -> Tensor:
    """The deviation of hypotheses [planes, k, 64, rows, columns] with the shares [planes or 1, k, rows, columns]."""
    return (share[:, :, None] * (hypotheses - mean[:, None]).square()).sum(1).sqrt()


def guide_of(luma: Tensor) -> Tensor:
    """Transform luma [frames, H, W] at half its size, on chroma's blocks."""
    return dct(functional.avg_pool2d(luma, 2))


def assemble(
    found: Prediction, quantiser: Quantiser, wanted: Tensor, known: Tensor, indices: Tensor, guide: Tensor
) -> Context:
    """Build a `Context` in quantiser steps. guide: one per frame, in grey levels. Two planes per frame are chroma."""
    step, planes, channels = quantiser.steps[0], len(indices), len(indices) // len(guide)
    weight, miss, guide = (each.repeat_interleave(channels, 0) for each in (found.weight, found.miss, guide))
    rounding = constant(quantiser.rounding, indices)
    return Context(
        wanted,
        known,
        indices,
        found.mean / step,
        found.spread / step,
        found.hypotheses / step,
        weight,
        miss / step,
        guide / step,
        known.new_full((planes,), channels > 1),
        indices.new_full((planes,), step),
        rounding.view(1, -1, 1, 1).expand(planes, -1, -1, -1),
    )
