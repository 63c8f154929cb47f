"""The decoder's model of a batch of pictures: it walks down the levels, and turns what is decoded into contexts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import restorer
from dmvc_torch.codecs.pyramid.analysis import decompose, dequantise
from dmvc_torch.codecs.pyramid.blending import Hypotheses, SideInformation
from dmvc_torch.codecs.pyramid.context import Context, known_after, places_of
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, MID_GREY, QUARTERS, Layout
from dmvc_torch.codecs.pyramid.matcher import Flows, Pair
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.references import oversampled, warp
from dmvc_torch.codecs.pyramid.restorer import Decoded
from dmvc_torch.codecs.pyramid.strips import in_strips, rows_of
from dmvc_torch.transform import wavelet

_MARGIN = 12  # rows that a hypothesis or a blend depends on

Guide = Callable[[int], Tensor | None]  # from a level to `Pair.guide`


@dataclass(frozen=True)
class Views:
    """The references of B pictures, R of each."""

    planes: Tensor  # [B, R, 3, H, W]: luma and chromas in steps
    wraps: bool = False  # whether they are panoramas
    guide: Guide | None = None
    restored: Tensor | None = None  # better planes to warp on level 1, which no hard choice rests on


class Walk:
    """Takes a batch from its lowest band to its pictures. It runs the same operations whatever they show.

    For each level from the coarsest: `begin`, then `context` and `update` for each stage. Last comes `decoded`.
    """

    flows: Flows
    weights: Tensor  # of the hypotheses, after the last stage

    def __init__(self, layout: Layout, parts: PyramidPrior, views: Views, low: Tensor) -> None:
        self._layout, self._parts, self._wraps, self._guide = layout, parts, views.wraps, views.guide
        self.level, self.low, self.references = layout.levels + 1, low, views.planes.shape[1]
        self.pyramid = oversampled(views.planes.flatten(0, 1), layout.levels) if self.references else []
        if views.restored is not None:
            self.pyramid[0] = views.restored.flatten(0, 1)
        self.indices = low.new_zeros(len(low), BANDS, *layout.size(self.level))
        self._state: Tensor | None = None
        self._hypotheses: Hypotheses | None = None
        self._finished: list[tuple[Tensor, Tensor]] = []  # each level's low band and details

    def begin(self) -> None:
        """Go to the next finer level, and predict its details from the references."""
        self._descend()
        if self.references:
            self._predict()

    def skip(self, indices: Tensor) -> None:
        """Pass the next level, whose indices [B, 9, h, w] are known. The match still has to grow through it."""
        self._descend()
        self.indices = indices

    def _descend(self) -> None:
        layout, size = self._layout, self._layout.size(self.level - 1)
        if self.level <= layout.levels:
            self._finished.append((self.low, details := dequantise(self.indices)))
            self.low = wavelet.synthesise(self.low, details.unflatten(1, (CHANNELS, -1)), size)
        sizes = self.indices.abs().unflatten(1, (CHANNELS, -1)).sum(2)
        parents = torch.stack([sizes[:, 0], sizes[:, 1] + sizes[:, 2]], 1)
        self._parents = functional.interpolate(parents, scale_factor=2)[..., : size[0], : size[1]]
        self.level, self.indices = self.level - 1, self.low.new_zeros(len(self.low), BANDS, *size)
        if self.references:
            self._hypotheses = None
            del self.pyramid[self.level + 1 :]
            self.flows = self._parts.match(self.pair)
            self._state = self.flows.state

    @property
    def pair(self) -> Pair:
        level = self.level
        target, guide = self.low.repeat_interleave(self.references, 0), self._guide and self._guide(level)
        return Pair(target, self.pyramid[level], level, self._period, self._state, guide, self._layout.step)

    @property
    def _period(self) -> float | None:
        return self._layout.width / 2**self.level if self._wraps else None

    @property
    def mid_grey(self) -> float:
        return MID_GREY * 2**self.level / self._layout.step

    @property
    def conditions(self) -> Tensor:
        values = self.level, math.log2(self._layout.step), self._layout.colour, self.references
        return torch.stack([self.low.new_full((len(self.low),), each) for each in values], 1)

    def context(self, quarters: range) -> Context:
        side = self._blend(quarters.start)
        planes = self.indices, self.low, self._parents, side.details, side.low, side.doubt
        return Context(*planes, self.conditions, quarters, self.level == 1).apply(to_even)

    def update(self, quarters: range, indices: Tensor) -> None:
        """Take a stage's indices, as `Context.select` lays them out."""
        cells = indices.new_zeros(len(indices), BANDS * QUARTERS, *indices.shape[2:])
        placed = functional.pixel_shuffle(cells.index_copy_(1, places_of(quarters, indices), indices), 2)
        self.pyramid = self.pyramid if self.level > 1 else []  # nothing needs the references any more
        self.indices = self.indices + placed[..., : self.indices.shape[2], : self.indices.shape[3]]

    def decoded(self) -> Decoded:
        """Gather what the restorer needs, after level 1. The final match predicts the coarser levels anew."""
        levels = [*self._finished, (self.low, dequantise(self.indices))][::-1][: restorer.LEVELS]
        side, predicted = self._blend(QUARTERS), [torch.zeros_like(details) for _, details in levels]
        if self._hypotheses is not None:
            coarser = decompose(self._hypotheses.lows.flatten(0, 1), len(levels) - 1).details
            weights, predicted = side.weights * self._hypotheses.gains, [side.details]
            for each in coarser:
                weights = functional.avg_pool2d(weights, 3, 2, 1, count_include_pad=False)
                predicted.append((each.flatten(1, 2).unflatten(0, weights.shape[:2]) * weights[:, :, None]).sum(1))
        self._hypotheses, self.pyramid, self.weights = None, [], side.weights
        return Decoded(levels[-1][0], [each for _, each in levels], predicted, self.conditions, self._layout.size(0))

    def _predict(self) -> None:
        finer, (height, width) = self.pyramid[self.level - 1], self._layout.size(self.level - 1)

        def predict(rows: slice) -> Hypotheses:
            flows, low = rows_of(rows, self.flows.hypotheses, self.low)
            size = min(2 * rows.stop, height) - 2 * rows.start, width
            warped = warp(finer, self.level, flows, size, self._period, 2 * rows.start)
            return self._parts.blender.hypotheses(low, warped.reshape(len(low), -1, CHANNELS, *size), self.mid_grey)

        self._hypotheses = in_strips(predict, self.low.shape[2:], _MARGIN)

    def _blend(self, done: int) -> SideInformation:
        if (hypotheses := self._hypotheses) is None:
            return SideInformation.none(self.low)

        def blend(rows: slice) -> SideInformation:
            own, (low, indices) = (
                Hypotheses(*rows_of(rows, *vars(hypotheses).values())),
                rows_of(rows, self.low, self.indices),
            )
            return self._parts.blender(own, low, dequantise(indices), known_after(done, indices), done)

        return in_strips(blend, self.low.shape[2:], _MARGIN)


def to_even(planes: Tensor) -> Tensor:
    """Repeat the last row and column of planes [B, C, h, w] where their number is odd."""
    height, width = planes.shape[2:]
    return functional.pad(planes, (0, width % 2, 0, height % 2), "replicate") if height % 2 or width % 2 else planes
