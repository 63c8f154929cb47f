"""Predicting a tile from other views of the same moment."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.blocks.layout import CHROMA
from dmvc_torch.codecs.blocks.model import concatenate
from dmvc_torch.codecs.progressive.alignment import ridge
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.context import HYPOTHESES
from dmvc_torch.codecs.progressive.context_builder import Prediction, spread_of
from dmvc_torch.codecs.progressive.cost_volume import AlignedReference, CostVolume, warp
from dmvc_torch.codecs.progressive.matching import Matcher
from dmvc_torch.codecs.progressive.modes import Modes
from dmvc_torch.codecs.progressive.vmap_tasks import Result, Task, batched, planes_per_call, run_tasks
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match, Shifts
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.dct import BANDS, BLOCK, dct, inverse_dct, pad_to_blocks

_EVIDENCE_WEIGHT = 0.4  # below 1, because the mean of two fair references beats the better one
# Prior deviations of the white balance's terms: an offset, the luma, and the two chroma channels.
_BALANCE_PRIOR = (8.0, 0.08, 0.3, 0.3)
_BALANCE_NOISE = 10.0


class ViewPredictor:
    """Implements `Predictor`. references: for each picture and each of its equally many references, the planes."""

    def __init__(self, references: Sequence[Sequence[list[Tensor]]], tile: Region, nothing: DecodedBins) -> None:
        self._matchers = [[Matcher(planes, tile) for planes in own] for own in references]
        self._like, self._most = nothing.lower, planes_per_call(tile.rows * tile.columns * BANDS, nothing.lower.device)
        self._warped_chroma: list[list[Tensor]] = []
        self._match(Matcher.begin, nothing)

    def observe(self, decoded: DecodedBins) -> None:
        self._match(Matcher.observe, decoded)

    def luma(self) -> Prediction:
        if not self._matchers[0]:
            return _nothing(self._like, len(self._matchers))
        predictions, self._choices = zip(*run_tasks([_luma(own) for own in self._matchers], self._most), strict=True)
        return concatenate(predictions)

    def chroma(self, decoded: DecodedBins, guide: Tensor) -> Prediction:
        if not self._matchers[0]:
            return _nothing(decoded.lower, len(guide))
        views = ([matcher.view for matcher in own] for own in self._matchers)
        self._warped_chroma = self._warped_chroma or self._each(_warped_chroma, views, self._choices)
        own = self._warped_chroma, self._choices, decoded.of_frames(len(guide)), guide.split(1)
        return concatenate(self._each(_blend_chroma, *own))

    def matches(self, picture: int = 0) -> list[Match]:
        if not (own := self._matchers[picture]):
            return []
        shares = _shares([matcher.scan.log_evidence for matcher in own])
        return [Match(m.match.window, m.match.posterior * share) for m, share in zip(own, shares, strict=True)]

    def shifts(self) -> Shifts:
        return concatenate([Shifts.of(self.matches(picture), self._like) for picture in range(len(self._matchers))])

    def _match(self, step: Callable[[Matcher, DecodedBins], Task[None]], decoded: DecodedBins) -> None:
        pictures = zip(self._matchers, decoded.of_frames(len(self._matchers)), strict=True)
        run_tasks([step(matcher, own) for matchers, own in pictures for matcher in matchers], self._most)

    def _each(self, function: Callable[..., Result], *arguments: Iterable[object]) -> list[Result]:
        return run_tasks([batched(function, *own) for own in zip(*arguments, strict=True)], self._most)


@dataclass(frozen=True)
class _ReferencePrediction:
    """What one reference predicts for luma."""

    mean: Tensor  # [64, rows, columns]
    variance: Tensor
    log_evidence: Tensor
    modes: Modes
    miss: Tensor  # of each mode
    pictures: Tensor


@dataclass(frozen=True)
class _Choice:
    """The hypotheses of luma, among the modes of all references."""

    flows: list[Tensor]  # for each reference
    order: Tensor  # [hypotheses, rows, columns]
    weight: Tensor
    miss: Tensor


def _luma(matchers: list[Matcher]) -> Task[tuple[Prediction, _Choice]]:
    predictions, count = [], HYPOTHESES if len(matchers) == 1 else HYPOTHESES - 1
    for matcher in matchers:
        predictions.append((yield from batched(_predict_luma, matcher.view, matcher.scan, count)))
    return (yield from batched(_blend_luma, predictions))


def _predict_luma(view: AlignedReference, scan: CostVolume, count: int) -> _ReferencePrediction:
    modes = view.modes(scan.match, scan.own, count)
    return _ReferencePrediction(
        *scan.moments(), scan.log_evidence, modes, scan.miss.gather(0, modes.peak), view.predict(modes.flow)
    )


def _blend_luma(predictions: list[_ReferencePrediction]) -> tuple[Prediction, _Choice]:
    shares = _shares([each.log_evidence for each in predictions])[:, None]
    means, variances = (
        torch.stack([each.mean for each in predictions]),
        torch.stack([each.variance for each in predictions]),
    )
    mean = (shares * means).sum(0)
    spread = (shares * (variances + (means - mean) ** 2)).sum(0).sqrt()
    mass = torch.stack([each.modes.mass for each in predictions])
    # The root lets a second reference's best shift come before the first one's second best.
    order = (mass * shares.sqrt()).flatten(0, 1).sort(dim=0, descending=True, stable=True).indices[:HYPOTHESES]
    weight = (mass * shares).flatten(0, 1).gather(0, order)
    miss = torch.cat([each.miss for each in predictions]).gather(0, order).sqrt()
    hypotheses = dct(torch.cat([each.pictures for each in predictions])).gather(
        0, order[:, None].expand(-1, BANDS, -1, -1)
    )
    prediction = Prediction(mean[None], spread[None], hypotheses[None], weight[None], miss[None])
    return prediction, _Choice([each.modes.flow for each in predictions], order, weight, miss)


def _shares(log_evidence: list[Tensor]) -> Tensor:
    """Turn each reference's log evidence into its share of each block, [references, rows, columns]."""
    evidence = torch.stack(log_evidence)
    nearby = functional.avg_pool2d(evidence, 3, 1, 1, count_include_pad=False)
    return (_EVIDENCE_WEIGHT * (evidence + nearby)).softmax(0)


def _warped_chroma(views: list[AlignedReference], choice: _Choice) -> list[Tensor]:
    flows = (pad_to_blocks(functional.avg_pool2d(flow, 2)) / 2 for flow in choice.flows)
    return [
        warp(view.planes[CHROMA], flow, view.tile.halved()) * view.alignment.contrast
        for view, flow in zip(views, flows, strict=True)
    ]


def _blend_chroma(warped: list[Tensor], choice: _Choice, decoded: DecodedBins, guide: Tensor) -> Prediction:
    """Blend the warped chroma as luma was blended. Four blocks of luma lie in each block of chroma."""
    pictures = torch.cat([_balanced(chroma, decoded, guide) for chroma in warped], dim=1)
    order, weight = (_on_chroma_pixels(each) for each in (choice.order, choice.weight))
    pictures = pictures.gather(1, order.expand(2, -1, -1, -1))
    share = (weight + 1e-9) / (weight + 1e-9).sum(0)
    hypotheses, mean = dct(pictures), dct((pictures * share).sum(1))
    spread = spread_of(hypotheses, mean, functional.avg_pool2d(share, BLOCK)[None])
    weight, miss = (functional.avg_pool2d(each[None], 2, ceil_mode=True) for each in (choice.weight, choice.miss))
    return Prediction(mean, spread, hypotheses, weight, miss)


def _balanced(chroma: Tensor, decoded: DecodedBins, guide: Tensor) -> Tensor:
    """A reference's warped chroma [2, modes, H, W] in the target's white balance, fitted on the known DCs."""
    luma = inverse_dct(guide).expand_as(chroma[0])
    terms = torch.stack([torch.ones_like(luma), luma, *chroma])
    features = functional.avg_pool2d(terms[:, 0], BLOCK).flatten(1)
    prior = constant(_BALANCE_PRIOR, chroma, single=True)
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


def _nothing(like: Tensor, pictures: int) -> Prediction:
    zeros = torch.zeros_like(like)
    per_block = zeros[:pictures, :HYPOTHESES]
    return Prediction(zeros, zeros, zeros[:, None].expand(-1, HYPOTHESES, -1, -1, -1), per_block, per_block)
