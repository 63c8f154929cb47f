"""Predicting a tile of several frames from the frames before and after each, and from other cameras."""

import torch
from torch import Tensor

from dmvc_torch.codecs.blocks.clips.references import ReferenceFrames
from dmvc_torch.codecs.blocks.layout import CHROMA, LUMA, region_of
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.context_builder import Prediction, spread_of
from dmvc_torch.codecs.progressive.tracking import Tracker, correction, shares
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.flow import CELL, follow
from dmvc_torch.sideinfo.posterior import Match, Shifts
from dmvc_torch.transform.dct import BLOCK, dct, inverse_dct, pad_to_blocks
from dmvc_torch.transform.resampling import pool, resize

# The third hypothesis's share before any evidence, where the two sides have 1 together.
_AT_REST, _OTHER_CAMERA = 0.01, 0.7


class MotionPredictor:
    """Implements `Predictor`. The hypotheses are the frame before, the frame after, and the other cameras' best.

    With no other camera, the third is the two sides unmoved, which serves captions and borders pixel by pixel.
    """

    def __init__(self, neighbours: ReferenceFrames, tile: Region, nothing: DecodedBins) -> None:
        self._neighbours, self._tile, self._decoded = neighbours, tile, nothing
        self._tracker = Tracker(neighbours.sides[LUMA][:, :, 0], neighbours.position, tile, nothing)
        self._views = ViewPredictor(neighbours.views, tile, nothing) if neighbours.views[0] else None
        self._chroma: Tensor | None = None

    def observe(self, decoded: DecodedBins) -> None:
        self._decoded = decoded
        self._tracker.observe(decoded)
        if self._views:
            self._views.observe(decoded)

    def luma(self) -> Prediction:
        decoded, prior = self._decoded, self._tracker.prior_share()
        third = self._third(LUMA, self._views.luma() if self._views else None)
        pictures = torch.cat([self._tracker.pictures, third], 1)
        hypotheses = dct(pictures)
        self._miss = correction(hypotheses[:, :, : max(1, decoded.bands)], decoded).square().sum(2)
        third_share = _OTHER_CAMERA if self._views and decoded.bands else _AT_REST
        prior = torch.cat([prior, torch.full_like(prior[:, :1], third_share)], 1)
        self._share = shares(self._miss, prior, decoded.step)
        mean = dct((resize(self._share, pictures.shape[-2:]) * pictures).sum(1))
        return Prediction(mean, spread_of(hypotheses, mean, self._share), hypotheses, self._share, self._miss.sqrt())

    def chroma(self, decoded: DecodedBins, guide: Tensor) -> Prediction:
        if self._chroma is None:
            self._chroma = pad_to_blocks(follow(self._neighbours.sides[CHROMA], self._tracker.flows, self._tile, 2))
        third = self._third(CHROMA, self._views.chroma(decoded, guide) if self._views else None)
        pictures = torch.cat([self._chroma, third[:, None]], 1).transpose(1, 2)  # [frames, 2, hypotheses, H, W]
        per_pixel = pad_to_blocks(resize(self._share, (self._tile.rows * CELL, self._tile.columns * CELL)))
        hypotheses, mean = dct(pictures).flatten(0, 1), dct((per_pixel[:, None] * pictures).sum(2)).flatten(0, 1)
        share = pool(self._share, 2)
        spread = spread_of(hypotheses, mean, share.repeat_interleave(2, 0))
        return Prediction(mean, spread, hypotheses, share, pool(self._miss.sqrt(), 2))

    def matches(self) -> list[Match]:
        return []

    def shifts(self) -> Shifts:
        """Return the flows to both sides. A flow has no posterior, so its confidence is its share."""
        return Shifts(pool(self._tracker.flows, BLOCK // CELL), self._share[:, :2], self._share[:, :2])

    def _third(self, component: int, from_views: Prediction | None) -> Tensor:
        """Form the third hypothesis, [frames, channels, H, W]."""
        if from_views:
            return inverse_dct(from_views.hypotheses[:, 0].unflatten(0, (-1, 1 + component)))
        region = region_of(self._tile, component)
        before, after = pad_to_blocks(region.of_pixels(self._neighbours.sides[component])).unbind(1)
        return before.lerp(after, self._neighbours.position.view(-1, 1, 1, 1))
