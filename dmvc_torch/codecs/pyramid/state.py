"""The decoder's model of a batch of pictures: it goes down the levels, and turns what is decoded into contexts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import motion, restorer
from dmvc_torch.codecs.pyramid.analysis import Pyramid, decompose, dequantise
from dmvc_torch.codecs.pyramid.blending import Hypotheses, SideInformation, in_colour
from dmvc_torch.codecs.pyramid.context import Context, known_after, places_of
from dmvc_torch.codecs.pyramid.generations import tier_of
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, MID_GREY, QUARTERS, TILE_SIDES, Layout
from dmvc_torch.codecs.pyramid.matcher import Flows, Pair
from dmvc_torch.codecs.pyramid.motion import FRAMES, Frames, Timing
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.references import oversampled, warp
from dmvc_torch.codecs.pyramid.restorer import Decoded
from dmvc_torch.codecs.pyramid.strips import in_strips, rows_of
from dmvc_torch.codecs.pyramid.tiered_prior import Forecast, TieredPrior, in_tiles
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.devices import upload
from dmvc_torch.graphs import graphed
from dmvc_torch.transform import wavelet
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.tiling import Tiling

_MARGIN = 12  # rows that a hypothesis or a blend depends on
_TILED_EVIDENCE, _GUESSED = 0.5, 0.5  # the weight of a transformed tile in a blend; steps, for the reach of a bin


class DecoderState:
    """Takes a batch from its lowest band to its pictures. It runs the same operations whatever they show.

    For each level from the coarsest: `begin`; if it has tiles, `mode_logits`, and set `tiling`; then `context` and
    `update` for each stage. Last comes `decoded`.
    """

    flows: Flows
    weights: Tensor  # of the hypotheses, after the last stage

    def __init__(
        self,
        layout: Layout,
        parts: PyramidPrior,
        views: Views,
        low: Tensor,
        match: Callable[[Pair], Flows] | None = None,
        steps: float | Sequence[float] | None = None,
    ) -> None:
        """steps: of each picture, if they are not all the layout's."""
        self._match = match or parts.match
        self._scales: Sequence[Tensor | float] = math.log2(layout.step), MID_GREY / layout.step
        if isinstance(steps, Sequence):
            self._scales = (
                upload(np.array([np.log2(steps), MID_GREY / np.array(steps)]), low.device).to(low.dtype).unbind()
            )
        self._layout, self._parts, self._wraps, self._guide = layout, parts, views.wraps, views.guide
        self._timing, self._blender = views.timing, parts.blender if views.timing is None else parts.motion.blender
        self.level, self.low, self.references = layout.levels + 1, low, views.planes.shape[1]
        self._matched = self._pyramid(views.planes)
        self.sources = [*self._matched] if views.restored is None else self._pyramid(views.restored)  # to warp
        self._matched[:1] = self.sources[:1]  # no match looks at level 0
        self.indices = low.new_zeros(len(low), BANDS, *layout.size(self.level))
        self.tiling, self._grey = Tiling(), None
        if parts.configuration.references.mounted and layout.colour and self.references and views.any_grey:
            self._grey = ~views.planes[:, :, 1:].flatten(0, 1).flatten(1).any(1)
        self._useful = low.new_full((len(low),), self.references)  # a reference of one colour counts as none
        if parts.configuration.references.mounted and self.references and views.timing is None:
            self._useful = (views.planes != views.planes[..., :1, :1]).flatten(2).any(2).sum(1).to(low.dtype)
        self._first: SideInformation | None = None  # the level's blend before any stage
        self._forecast: Forecast | None = None
        self._known_conditions: dict[tuple[int, bool], Tensor] = {}
        self._state: Tensor | None = None
        self._motion: Tensor | None = None
        self._logits: Tensor | None = None
        self._hypotheses: Hypotheses | None = None
        self._finished: list[tuple[Tensor, Tensor, Tiling]] = []  # each level's low band, details and modes

    def begin(self) -> None:
        """Go to the next finer level, and predict its details from the references."""
        self._descend()
        if self.references:
            self._predict()

    def replay(self, levels: Sequence[tuple[Tensor, Tiling]]) -> None:
        """Pass the next levels, whose indices [B, 9, h, w] and modes are known. The match has to grow through them."""
        for indices, tiling in levels:
            self._descend()
            if self.level == 1 and self.references:  # the restorer needs its hypotheses
                self._predict()
            self.indices, self.tiling = indices, tiling

    def _pyramid(self, planes: Tensor) -> list[Tensor]:
        own = planes.flatten(0, 1)[:, : self._layout.channels]
        return oversampled(own, self._layout.levels) if self.references else []

    def _descend(self) -> None:
        layout, size = self._layout, self._layout.size(self.level - 1)
        sizes = self.indices
        if self.level <= layout.levels:
            self._finished.append((self.low, details := self._details(), self.tiling))
            self.low = wavelet.synthesise(self.low, details.unflatten(1, (CHANNELS, -1)), size)
            sizes = sizes if self.tiling.modes is None else details
        self.tiling, self._first, self._forecast = Tiling(), None, None
        sizes = sizes.abs().unflatten(1, (CHANNELS, -1)).sum(2)
        parents = torch.stack([sizes[:, 0], sizes[:, 1] + sizes[:, 2]], 1)
        self._parents = functional.interpolate(parents, scale_factor=2)[..., : size[0], : size[1]]
        self.level, self.indices = self.level - 1, self.low.new_zeros(len(self.low), BANDS, *size)
        if self.references:
            self._hypotheses = None
            del self._matched[self.level + 1 :], self.sources[self.level + 1 :]
            self.flows = self._match(self.pair)
            self._state = self.flows.state
            if self._timing is not None and self.level <= motion.COARSEST:
                self._track(self._timing)

    def _details(self) -> Tensor:
        return self.tiling.spatial(dequantise(self.indices), exact=True)

    def _track(self, timing: Timing) -> None:
        """Keep two hypotheses for each reference. For the frames, the second is their joint motion."""
        level, direct = self.level, self.flows.hypotheses.unflatten(0, (-1, self.references))
        lows, finer = (
            self.sources[n].unflatten(0, (-1, self.references))[:, :FRAMES, :1].flatten(0, 1)
            for n in (level, level - 1)
        )
        frames = Frames(self.low[:, :1], lows, finer, level, self._layout.step, self._period, timing)
        self._motion, logits = graphed(
            self._parts.motion, self._parts.motion, frames, direct[:, :FRAMES, 0], self._motion
        )
        both = torch.stack([direct[:, :, 0], torch.cat([self._motion, direct[:, FRAMES:, -1]], 1)], 2)
        self.flows = replace(self.flows, hypotheses=both.flatten(0, 1))
        self._logits = functional.pad(logits, (0, 0, 0, 0, 0, 0, 0, self.references - FRAMES)).flatten(1, 2)

    @property
    def pair(self) -> Pair:
        level, layout = self.level, self._layout
        target, guide = self.low.repeat_interleave(self.references, 0), self._guide and self._guide(level)
        reference = in_colour(self._matched[level])
        return Pair(
            target, reference, level, self._period, self._state, guide, layout.step, layout.colour, grey=self._grey
        )

    @property
    def _period(self) -> float | None:
        return self._layout.width / 2**self.level if self._wraps else None

    @property
    def mid_grey(self) -> Tensor | float:
        found = self._scales[1] * 2**self.level
        return found.view(-1, 1, 1, 1) if isinstance(found, Tensor) else found

    @property
    def temporal(self) -> bool:
        """Whether the first two references are frames of the same camera."""
        return self._timing is not None

    def _conditions(self, colour: bool) -> Tensor:
        timing = (0.0, 0.0) if self._timing is None else (FRAMES, self._timing.finer)
        values = self.level, self._scales[0], colour, self._useful, *timing
        if (key := (self.level, colour)) not in self._known_conditions:
            columns = [
                each if isinstance(each, Tensor) else self.low.new_full((len(self.low),), each) for each in values
            ]
            self._known_conditions[key] = torch.stack(columns, 1)
        return self._known_conditions[key]

    def among_positions(self, quarters: range) -> Context:
        """Gather a stage's context, with predictions that have not been through the secondary transform."""
        side, conditions = self._blend(quarters.start), self._conditions(self._layout.channels_of(self.level) > 1)
        planes = self.indices, self.low, self._parents, side.details, side.low, side.uncertainty
        tier = tier_of(self.level, math.prod(self.low.shape[2:]))
        return Context(*planes, conditions, quarters, self.level == 1, tier=tier).apply(to_even)

    def mode_logits(self) -> Tensor:
        """Weigh the modes of the level's tiles, [B, 3, rows, columns, 4]."""
        logits = self._parts.mode_logits(self.among_positions(range(0)), self.forecast(), TILE_SIDES[self.level - 1])
        rows, columns = self._layout.tiles(self.level) or (0, 0)
        return logits[:, :, :rows, :columns]

    def context(self, quarters: range) -> Context:
        if (forecast := self.forecast()) is not None:  # the modes are known by now
            self._forecast = forecast = replace(forecast, clues=forecast.clues.new_empty(0))
        return in_tiles(self.among_positions(quarters), self.tiling, forecast)

    def forecast(self) -> Forecast | None:
        """Let the prior look at the level, once."""
        if self._forecast is None and isinstance(self._parts.serving("prior", self.temporal), TieredPrior):
            self._forecast = self._parts.forecast(self.among_positions(range(0)), self.temporal)
        return self._forecast

    def update(self, quarters: range, indices: Tensor) -> None:
        """Take a stage's indices, as `Context.select` lays them out."""
        cells = indices.new_zeros(len(indices), BANDS * QUARTERS, *indices.shape[2:])
        placed = functional.pixel_shuffle(cells.index_copy_(1, places_of(quarters, indices), indices), 2)
        if self.level == 1:  # nothing needs the references any more
            self._matched = self.sources = []
        if quarters.stop == QUARTERS:
            self._forecast = None
        self.indices = self.indices + placed[..., : self.indices.shape[2], : self.indices.shape[3]]

    def decoded(self) -> Decoded:
        """Gather what the restorer needs, after level 1. The final match predicts the coarser levels anew."""
        levels = [*self._finished, (self.low, self._details(), self.tiling)][::-1][: restorer.LEVELS]
        side, details = self._blend(QUARTERS), [each for _, each, _ in levels]
        predicted, uncertainties = [side.details], [side.uncertainty.mean(1, True)]
        if self._hypotheses is None:
            predicted, uncertainties = ([torch.zeros_like(each[:, :count]) for each in details] for count in (BANDS, 1))
        else:
            coarser = decompose(self._hypotheses.lows.flatten(0, 1), len(levels) - 1).details
            both = torch.stack([side.weights * self._hypotheses.gains, side.weights]).flatten(0, 1)
            for each in coarser:
                both = functional.avg_pool2d(both, 3, 2, 1, count_include_pad=False)
                (scaled, weights), bands = both.chunk(2), each.unflatten(0, side.weights.shape[:2])
                predicted.append(in_colour((bands * scaled[:, :, None, None]).sum(1)).flatten(1, 2))
                apart = bands[:, :, 0] - (bands[:, :, 0] * weights[:, :, None]).sum(1, True)
                uncertainties.append((apart.square().mean(2) * weights).sum(1, True))
        self._hypotheses, self._matched, self.sources, self.weights = None, [], [], side.weights
        self._first = self._forecast = None
        conditions = self._conditions(self._layout.colour)
        return Decoded(
            levels[-1][0],
            details,
            predicted,
            uncertainties,
            conditions,
            self._layout.size(0),
            [each for *_, each in levels],
        )

    def _predict(self) -> None:
        finer, (height, width) = self.sources[self.level - 1], self._layout.size(self.level - 1)
        channels = self._layout.channels

        def predict(rows: slice) -> Hypotheses:
            flows, low = rows_of(rows, self.flows.hypotheses, self.low[:, :channels])
            size = min(2 * rows.stop, height) - 2 * rows.start, width
            warped = warp(finer, self.level, flows, size, self._period, 2 * rows.start)
            logits = None if self._logits is None else self._logits[:, :, rows]
            warped = warped.reshape(len(low), -1, channels, *size)
            found = graphed(self._blender, self._blender.hypotheses, low, warped, self.mid_grey, logits)
            if self._grey is None:
                return found
            return self._blender.coloured(found, low, self._grey.repeat_interleave(flows.shape[1]).view(len(low), -1))

        self._hypotheses = in_strips(predict, self.low, _MARGIN)

    def _blend(self, done: int) -> SideInformation:
        if (hypotheses := self._hypotheses) is None:
            return SideInformation.none(self.low)
        if not done and self._first is not None:
            return self._first
        channels = self._layout.channels
        values, known = (each[:, : DETAILS * channels] for each in self._evidence(done))

        def blend(rows: slice) -> SideInformation:
            own = Hypotheses(*rows_of(rows, *vars(hypotheses).values()))
            return graphed(
                self._blender, self._blender, own, *rows_of(rows, self.low[:, :channels], values, known), done
            )

        found = in_strips(blend, self.low, _MARGIN)
        self._first = self._first if done else found
        return found

    def _evidence(self, done: int) -> tuple[Tensor, Tensor]:
        """Return the decoded details among positions, and their weights.

        In a transformed tile, the first blend stands in for the coefficients to come, and for those that are 0.
        """
        values, known = dequantise(self.indices), known_after(done, self.indices)
        if not done or self.tiling.modes is None:
            return values, known
        tiled = (self.tiling.frequencies(values).sum(1) > 0).repeat(1, CHANNELS, 1, 1)
        first = self.tiling.coded(self._blend(0).details)
        guess = torch.where(known > 0, torch.where(values == 0, first.clamp(-_GUESSED, _GUESSED), values), first)
        return torch.where(tiled, self.tiling.spatial(guess), values), known.where(~tiled, _TILED_EVIDENCE)


def to_even(planes: Tensor) -> Tensor:
    """Repeat the last row and column of planes [B, C, h, w] where their number is odd."""
    height, width = planes.shape[2:]
    return functional.pad(planes, (0, width % 2, 0, height % 2), "replicate") if height % 2 or width % 2 else planes


def decoded_from(indices: Pyramid, views: Views, layout: Layout, parts: PyramidPrior) -> Decoded:
    """Go through all levels of known indices, for the restorer alone."""
    state = DecoderState(layout, parts, views, indices.low)
    state.replay(indices.levels)
    return state.decoded()
