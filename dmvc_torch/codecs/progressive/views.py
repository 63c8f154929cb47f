"""Predicting a tile from other views of the same moment."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.progressive.contexts import Prediction, spread_of
from dmvc_torch.codecs.wynerziv.layout import CHROMA
from dmvc_torch.sideinfo.alignment import ridge
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.context import HYPOTHESES
from dmvc_torch.sideinfo.decoded import Decoded
from dmvc_torch.sideinfo.matching import Matcher, warp
from dmvc_torch.sideinfo.posterior import Match, Shifts
from dmvc_torch.transform.dct import BANDS, BLOCK, dct, inverse_dct, pad_to_blocks

_EVIDENCE_WEIGHT = 0.4  # below 1, because the mean of two fair references beats the better one
# Prior deviations of the white balance's terms: an offset, the luma, and the two chroma channels.
_BALANCE_PRIOR = (8.0, 0.08, 0.3, 0.3)
_BALANCE_NOISE = 10.0


class ViewPredictor:
    """Implements `Predictor` for one picture. references: for each, its planes by component."""

    def __init__(self, references: list[list[Tensor]], tile: Region, nothing: Decoded) -> None:
        self._references, self._tile, self._like = references, tile, nothing.lower
        self._matchers = [Matcher(planes, tile, nothing) for planes in references]
        self._warped_chroma: list[Tensor] = []

    def observe(self, decoded: Decoded) -> None:
        for matcher in self._matchers:
            matcher.observe(decoded)

    def luma(self) -> Prediction:
        if not self._matchers:
            return _nothing(self._like)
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
        return Prediction(mean[None], spread[None], hypotheses[None], self._weight[None], self._miss[None])

    def chroma(self, decoded: Decoded, guide: Tensor) -> Prediction:
        """Four luma blocks lie in each of chroma's."""
        if not self._matchers:
            return _nothing(decoded.lower)
        self._warped_chroma = self._warped_chroma or [
            warp(planes[CHROMA], pad_to_blocks(functional.avg_pool2d(flow, 2)) / 2, self._tile.halved()) * m.contrast
            for planes, flow, m in zip(self._references, self._flows, self._matchers, strict=True)
        ]
        pictures = torch.cat([self._balanced(chroma, decoded, guide) for chroma in self._warped_chroma], dim=1)
        order, weight = (_on_chroma_pixels(each) for each in (self._order, self._weight))
        pictures = pictures.gather(1, order.expand(2, -1, -1, -1))
        share = (weight + 1e-9) / (weight + 1e-9).sum(0)
        hypotheses, mean = dct(pictures), dct((pictures * share).sum(1))
        spread = spread_of(hypotheses, mean, functional.avg_pool2d(share, BLOCK)[None])
        weight, miss = (functional.avg_pool2d(each[None], 2, ceil_mode=True) for each in (self._weight, self._miss))
        return Prediction(mean, spread, hypotheses, weight, miss)

    def matches(self) -> list[Match]:
        if not self._matchers:
            return []
        shares = self._shares()
        return [Match(m.match.window, m.match.posterior * s) for m, s in zip(self._matchers, shares, strict=True)]

    def shifts(self) -> Shifts:
        return Shifts.of(self.matches(), self._like)

    def _shares(self) -> Tensor:
        """[references, rows, columns]."""
        evidence = torch.stack([matcher.log_evidence for matcher in self._matchers])
        nearby = functional.avg_pool2d(evidence, 3, 1, 1, count_include_pad=False)
        return (_EVIDENCE_WEIGHT * (evidence + nearby)).softmax(0)

    def _balanced(self, chroma: Tensor, decoded: Decoded, guide: Tensor) -> Tensor:
        """A reference's warped chroma [2, modes, H, W] in the target's white balance, fitted on the known DCs."""
        luma = inverse_dct(guide).expand_as(chroma[0])
        terms = torch.stack([torch.ones_like(luma), luma, *chroma])
        features = functional.avg_pool2d(terms[:, 0], BLOCK).flatten(1)
        prior = torch.tensor(_BALANCE_PRIOR).to(chroma)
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


def _nothing(like: Tensor) -> Prediction:
    zeros = torch.zeros_like(like)
    per_block = zeros[:1, :HYPOTHESES]
    return Prediction(zeros, zeros, zeros[:, None].expand(-1, HYPOTHESES, -1, -1, -1), per_block, per_block)
