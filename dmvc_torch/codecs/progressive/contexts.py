"""From the references and the stages decoded so far to the context of the next. Training and decoding share this."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.wynerziv.layout import CHROMA, LUMA, Stage, region_of
from dmvc_torch.sideinfo.alignment import ridge
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.context import HYPOTHESES, Context
from dmvc_torch.sideinfo.decoded import Decoded
from dmvc_torch.sideinfo.matching import Matcher, warp
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.transform.dct import BANDS, BLOCK, dct, inverse_dct, pad_to_blocks
from dmvc_torch.transform.quantiser import Quantiser

_EVIDENCE_WEIGHT = 0.4  # below 1, because the mean of two fair references beats the better one
_MATCHED_BANDS = 36  # the last diagonals are nearly all zero, and would add only time to the match
# Prior deviations of the white balance's terms: an offset, the luma, and the two chroma channels.
_BALANCE_PRIOR = (8.0, 0.08, 0.3, 0.3)
_BALANCE_NOISE = 10.0


@dataclass(frozen=True)
class _Prediction:
    """The fields of a `Context` that come from the references, in grey levels."""

    mean: Tensor
    spread: Tensor
    hypotheses: Tensor
    weight: Tensor
    miss: Tensor


class ContextBuilder:
    """One tile. references: for each, its planes by component."""

    _indices: Tensor  # of the current component, [channels, 64, rows, columns]
    _known: Tensor

    def __init__(
        self, references: list[list[Tensor]], tile: Region, quantiser: Quantiser, device: torch.device
    ) -> None:
        self._references, self._tile, self._quantiser, self._device = references, tile, quantiser, device
        self._begin(LUMA)
        self._matchers = [Matcher(planes, tile, self._decoded()) for planes in references]
        self._prediction: _Prediction | None = None
        self._flows: list[Tensor] = []

    def context(self, stage: Stage | None) -> Context:
        """For the next stage or, with None, for restoring a component after its last."""
        self._enter(stage)
        wanted, known = torch.zeros_like(self._known), self._known.clone()
        if stage is not None:
            stage.put(wanted, torch.ones_like(stage.take(wanted)))
        step, channels, found = self._quantiser.steps[0], len(known), self._predicted()
        return Context(
            wanted,
            known,
            self._indices.clone(),
            found.mean / step,
            found.spread / step,
            found.hypotheses / step,
            found.weight.expand(channels, -1, -1, -1),
            (found.miss / step).expand(channels, -1, -1, -1),
            (self._guide / step).expand(channels, -1, -1, -1),
            torch.full((channels,), self._component == CHROMA, device=self._device),
            torch.full((channels,), step, device=self._device),
            torch.tensor(self._quantiser.rounding).to(self._device).view(1, -1, 1, 1).expand(channels, -1, -1, -1),
        )

    def update(self, stage: Stage, indices: Tensor) -> None:
        self._enter(stage)
        stage.put(self._indices, indices)
        stage.put(self._known, torch.ones_like(indices))
        self._bands = stage.bands.stop
        if self._component == CHROMA or self._bands <= _MATCHED_BANDS:
            self._prediction = None
        if self._component == LUMA and self._bands <= _MATCHED_BANDS:
            decoded = self._decoded()
            for matcher in self._matchers:
                matcher.observe(decoded)

    def _predicted(self) -> _Prediction:
        if self._prediction is None:
            predict = self._predict_chroma if self._component == CHROMA else self._predict_luma
            self._prediction = predict() if self._matchers else self._predict_nothing()
        return self._prediction

    def _enter(self, stage: Stage | None) -> None:
        """Turn to chroma at its first stage. Its guide is the quantised luma, which does not depend on the prior."""
        if stage is None or stage.component == self._component:
            return
        self._predicted()  # chroma follows luma's last flows
        luma = self._decoded().centre(slice(0, BANDS))
        self._begin(CHROMA)
        self._guide, self._prediction = dct(functional.avg_pool2d(inverse_dct(luma), 2)), None
        warped = []
        for planes, flow, matcher in zip(self._references, self._flows, self._matchers, strict=True):
            chroma = warp(planes[CHROMA], pad_to_blocks(functional.avg_pool2d(flow, 2)) / 2, self._tile.halved())
            warped.append(chroma * matcher.contrast)
        self._warped_chroma = warped

    def matches(self) -> list[Match]:
        if not self._matchers:
            return []
        shares = self._shares()
        return [Match(m.match.window, m.match.posterior * s) for m, s in zip(self._matchers, shares, strict=True)]

    def _begin(self, component: int) -> None:
        region = region_of(self._tile, component)
        self._component, self._bands = component, 0
        self._indices = torch.zeros(1 + component, BANDS, region.rows, region.columns, device=self._device)
        self._known = torch.zeros_like(self._indices, dtype=torch.bool)
        self._guide = torch.zeros_like(self._indices[:1])

    def _decoded(self) -> Decoded:
        lower, upper = self._quantiser.bin(self._indices)
        return Decoded(lower, upper, self._known[0, 0].float(), self._bands, self._quantiser.steps[0])

    def _shares(self) -> Tensor:
        """[references, rows, columns]."""
        evidence = torch.stack([matcher.log_evidence for matcher in self._matchers])
        nearby = functional.avg_pool2d(evidence, 3, 1, 1, count_include_pad=False)
        return (_EVIDENCE_WEIGHT * (evidence + nearby)).softmax(0)

    def _predict_nothing(self) -> _Prediction:
        zeros = torch.zeros_like(self._indices)
        per_block = zeros[:1, :HYPOTHESES]
        return _Prediction(zeros, zeros, zeros[:, None].expand(-1, HYPOTHESES, -1, -1, -1), per_block, per_block)

    def _predict_luma(self) -> _Prediction:
        shares = self._shares()[:, None]
        means, variances = (torch.stack(each) for each in zip(*(m.moments() for m in self._matchers), strict=True))
        mean = (shares * means).sum(0)
        spread = (shares * (variances + (means - mean) ** 2)).sum(0).sqrt()
        count = HYPOTHESES if len(self._matchers) == 1 else HYPOTHESES - 1
        modes, misses = zip(*(matcher.modes(count) for matcher in self._matchers), strict=True)
        self._flows = [each.flow for each in modes]
        mass = torch.stack([each.mass for each in modes])
        # The root lets a second reference's best shift come before the first one's second best.
        self._order = (mass * shares.sqrt()).flatten(0, 1).argsort(dim=0, descending=True, stable=True)[:HYPOTHESES]
        self._weight = (mass * shares).flatten(0, 1).gather(0, self._order)
        self._miss = torch.cat(misses).gather(0, self._order).sqrt()
        pictures = torch.cat([m.predict(flow) for m, flow in zip(self._matchers, self._flows, strict=True)])
        hypotheses = dct(pictures).gather(0, self._order[:, None].expand(-1, BANDS, -1, -1))
        return _Prediction(mean[None], spread[None], hypotheses[None], self._weight[None], self._miss[None])

    def _predict_chroma(self) -> _Prediction:
        """Chroma moves as luma did. Four luma blocks lie in each of its blocks."""
        pictures = torch.cat([self._balanced(chroma) for chroma in self._warped_chroma], dim=1)
        order, weight = (_on_chroma_pixels(each) for each in (self._order, self._weight))
        pictures = pictures.gather(1, order.expand(2, -1, -1, -1))
        share = (weight + 1e-9) / (weight + 1e-9).sum(0)
        hypotheses, mean = dct(pictures), dct((pictures * share).sum(1))
        spread = (functional.avg_pool2d(share, BLOCK)[:, None] * (hypotheses - mean[:, None]) ** 2).sum(1).sqrt()
        weight, miss = (functional.avg_pool2d(each[None], 2, ceil_mode=True) for each in (self._weight, self._miss))
        return _Prediction(mean, spread, hypotheses, weight, miss)

    def _balanced(self, chroma: Tensor) -> Tensor:
        """A reference's warped chroma [2, modes, H, W] in the target's white balance, fitted on the known DCs."""
        luma = inverse_dct(self._guide).expand_as(chroma[0])
        terms = torch.stack([torch.ones_like(luma), luma, *chroma])
        features = functional.avg_pool2d(terms[:, 0], BLOCK).flatten(1)
        decoded, prior = self._decoded(), torch.tensor(_BALANCE_PRIOR).to(chroma)
        corrections = []
        for target in decoded.centre(slice(0, 1)).flatten(1) / BLOCK - features[2:]:
            fitted = torch.zeros_like(prior)
            for _ in range(3):  # reweighted, since occluded blocks have another colour
                weight = decoded.dc_known.flatten() / (_BALANCE_NOISE * (1 + (target - fitted @ features) ** 2))
                fitted = ridge(features, target, weight, prior)
            corrections.append(fitted)
        return chroma + torch.tensordot(torch.stack(corrections), terms, dims=1)


def _on_chroma_pixels(per_luma_block: Tensor) -> Tensor:
    """[k, rows, columns] to the pixels of the chroma blocks."""
    rows, columns = per_luma_block.shape[1:]
    row, column = (
        (torch.arange(-(-size // 2) * BLOCK, device=per_luma_block.device) // (BLOCK // 2)).clamp(max=size - 1)
        for size in (rows, columns)
    )
    return per_luma_block[:, row][:, :, column]
