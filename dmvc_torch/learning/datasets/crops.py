"""Cutting a matched scene into crops for each part of `pyramid`, the costly places more often."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import analysis
from dmvc_torch.codecs.pyramid.blending import in_colour
from dmvc_torch.codecs.pyramid.context import Context
from dmvc_torch.codecs.pyramid.layout import QUARTERS, divided
from dmvc_torch.codecs.pyramid.matcher import linearise
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.restorer import LEVELS, Decoded
from dmvc_torch.codecs.pyramid.state import DecoderState, Views, decoded_from
from dmvc_torch.learning.datasets.scenes import Scene
from dmvc_torch.learning.synthetic.rng import Rng

Crop = dict[str, Tensor]  # its tensors have no batch dimension; "weight" turns its loss into a share of its scene's

_SMALL = 8  # the side of crops from coarse levels, whose values are large
_LEAST_BITS, _LEAST_ERROR = 0.01, 2e-4  # for each pixel, so that an empty scene does not outweigh the others
_PLANES = ("low", "parents")
_BY_LEVEL = ("details", "predicted", "uncertainty", "error")
_BY_STAGE = ("predicted", "predicted_low", "doubt")


@dataclass(frozen=True)
class Group:
    """Crops of one size, which go through a network together."""

    levels: range
    side: int
    in_batch: float  # for a batch size of 16
    kept: int  # of each scene
    whole: float = 0.0  # the share of the batches in which a level is one stage
    finished: float = 0.0  # and of those after its last stage

    def draw_stage(self, parts: PyramidPrior, rng: Rng) -> range:
        counts = _stage_counts(parts)
        if rng.happens(self.finished):
            return range(QUARTERS, QUARTERS)
        return rng.choice(divided(1 if rng.happens(self.whole) else rng.choice(counts[1:] or counts)))


@dataclass(frozen=True)
class Recipe:
    """How the crops for one part are made."""

    cut: Callable[[Scene, PyramidPrior, Rng], dict[str, list[Crop]]]
    groups: dict[str, Group]
    steps_per_scene: float  # for a batch size of 16
    needs_reference: bool = field(default=False, kw_only=True)
    frames: float = field(default=0.0, kw_only=True)  # their share of the scenes, if there is footage


def _stage_counts(parts: PyramidPrior) -> list[int]:
    """List the numbers of stages that a level can have."""
    return [2**n for n in range(1 + max(map(len, vars(parts.configuration.stages).values())))]


def context_of(crop: Crop, quarters: range, finest: bool) -> Context:
    """Rebuild the context of a stage from a batch of the prior's crops."""
    planes = {name: crop[name] for name in ("indices", "conditions", *_PLANES)}
    planes |= {name: crop[name][:, quarters.start * crop[name].shape[1] // QUARTERS] for name in _BY_STAGE}
    context = Context(quarters=quarters, finest=finest, **planes)
    return replace(context, indices=context.indices * context.known)


def decoded_of(crop: Crop) -> tuple[Decoded, Tensor]:
    """Rebuild a batch of the restorer's crops. Returns it with the true pictures."""
    details, predicted, uncertainties = ([crop[f"{name} {n}"] for n in range(LEVELS)] for name in _BY_LEVEL[:3])
    size = 2 * details[0].shape[2], 2 * details[0].shape[3]
    decoded = Decoded(crop["true low"], details, predicted, uncertainties, crop["conditions"], size)
    return decoded, decoded.synthesise([own + crop[f"error {n}"] for n, own in enumerate(details)])


def _levels(scene: Scene, parts: PyramidPrior) -> Iterator[tuple[DecoderState, Tensor, Tensor]]:
    """Yield the state at the start of each level, with that level's coefficients and indices, [1, 9, h, w]."""
    coefficients = analysis.decompose(scene.target, scene.layout.levels)
    indices = analysis.quantise(coefficients)
    state = DecoderState(scene.layout, parts, scene.views, indices.low)
    for own, quantised in zip(coefficients.details[::-1], indices.details[::-1], strict=True):
        state.begin()
        yield state, own.flatten(1, 2), quantised.flatten(1, 2)
        state.indices = quantised.flatten(1, 2)


def _cut_for_prior(scene: Scene, parts: PyramidPrior, rng: Rng) -> dict[str, list[Crop]]:
    levels, bits = {}, {}
    for state, _, indices in _levels(scene, parts):
        contexts = []
        for quarters in divided(_stage_counts(parts)[-1]):
            contexts.append(context := state.context(quarters))
            state.update(quarters, context.select(analysis.zero_padded(indices)))
        planes = {"indices": indices} | {name: getattr(context, name) for name in _PLANES}
        planes |= {name: torch.stack([getattr(each, name) for each in contexts], 1) for name in _BY_STAGE}
        levels[state.level] = planes, context.conditions[0]
        bits[state.level] = _rough_bits(indices, contexts[-1].predicted[..., : indices.shape[2], : indices.shape[3]])
    total = sum(float(each.sum()) for each in bits.values()) + _LEAST_BITS * scene.target[0, 0].numel()
    found: dict[str, list[Crop]] = {}
    for name, group in _PRIOR.items():
        chosen = _choose({level: bits[level] for level in group.levels if level in bits}, group, rng)
        found[name] = [
            _crop(levels[level][0], corner, group.side, conditions=levels[level][1], weight=weight / total)
            for level, corner, weight in chosen
        ]
    return found


def _cut_for_restorer(scene: Scene, parts: PyramidPrior, rng: Rng) -> dict[str, list[Crop]]:
    coefficients = analysis.decompose(scene.target, scene.layout.levels)
    decoded, group = decoded_from(analysis.quantise(coefficients), scene.views, scene.layout, parts), _RESTORER["all"]
    errors = [true.flatten(1, 2) - own for true, own in zip(coefficients.details, decoded.details, strict=False)]
    guesses = errors
    if scene.views.timing is not None:  # a frame's references are finer than its indices
        towards = (each - own for each, own in zip(decoded.predicted, decoded.details, strict=True))
        guesses = [error - 0.7 * each.clamp(-0.6, 0.6) for error, each in zip(errors, towards, strict=True)]
    cells = [
        functional.avg_pool2d(each.square().sum(1, True), 2 ** (LEVELS - 1 - n), divisor_override=1)
        for n, each in enumerate(guesses)
    ]
    energy = sum(each[0, 0, : cells[0].shape[2], : cells[0].shape[3]] for each in cells[1:]) + cells[0][0, 0]
    total, crops = float(energy.sum()) + _LEAST_ERROR * scene.target.numel(), []
    for _, (top, left), weight in _choose({LEVELS: energy}, group, rng, grid=1):
        crop = _crop(
            {"true low": decoded.low}, (top, left), group.side, conditions=decoded.conditions[0], weight=weight / total
        )
        for n, planes in enumerate(zip(decoded.details, decoded.predicted, decoded.doubts, errors, strict=True)):
            named = {f"{name} {n}": each for name, each in zip(_BY_LEVEL, planes, strict=True)}
            scale = 2 ** (LEVELS - 1 - n)
            crop |= _crop(named, (top * scale, left * scale), group.side * scale)
        crops.append(crop)
    return {"all": crops}


def _cut_for_matcher(scene: Scene, parts: PyramidPrior, rng: Rng) -> dict[str, list[Crop]]:
    """Each crop holds the part of the reference around its median flow."""
    first, levels, bits, flow = Views(scene.views.planes[:, :1]), {}, {}, None
    for state, coefficients, indices in _levels(replace(scene, views=first), parts):
        flow, terms = linearise(replace(state.pair, coarser=flow))
        planes = {"flow": flow, "terms": terms, "low": state.low, "coefficients": coefficients, "indices": indices}
        levels[state.level] = planes, in_colour(state.sources[state.level - 1])[0], state.mid_grey
        bits[state.level] = _rough_bits(indices, 0 * indices)
    total, found = sum(float(each.sum()) for each in bits.values()) + _LEAST_BITS * scene.target[0, 0].numel(), {}
    for name, group in _MATCHER.items():
        crops = []
        for level, corner, weight in _choose({n: bits[n] for n in group.levels if n in bits}, group, rng):
            planes, finer, mid_grey = levels[level]
            crop = _crop(planes, corner, group.side, weight=weight / total, mid_grey=mid_grey)
            rate, side = 2 if level == 1 else 4, group.side + 2 * _REACH
            origin = crop["flow"].flatten(1).median(1).values.round().long() - _REACH
            starts = (rate * (start + shift) for start, shift in zip(corner, origin.flip(0).tolist(), strict=True))
            rows, columns = (
                (torch.arange(rate * side, device=finer.device) + start).clamp(0, size - 1)
                for start, size in zip(starts, finer.shape[1:], strict=True)
            )
            crops.append(crop | {"finer": finer[:, rows[:, None], columns].half(), "origin": origin.float()})
        found[name] = crops
    return found


def _rough_bits(indices: Tensor, predicted: Tensor) -> Tensor:
    """Guess the bits at each position, [h, w], well enough to weigh scenes and to choose crops."""
    surprise = torch.minimum(indices.abs(), (indices - predicted).abs())
    return ((indices != 0) * 1.5 + 4 * surprise.log1p() * (indices != 0)).sum(1)[0]


def _choose(
    losses: dict[int, Tensor], group: Group, rng: Rng, grid: int = 2
) -> list[tuple[int, tuple[int, int], float]]:
    """Draw crops from some levels' maps of the loss, the costly ones more often.

    Returns each one's level and corner, and a weight that makes their sum an estimate of the sum over those levels.
    """
    places, sums, shares = [], [], []
    for level, loss in losses.items():
        if min(loss.shape) >= group.side:
            own = functional.avg_pool2d(loss[None], group.side, grid, divisor_override=1)[0]
            places += [(level, (grid * y, grid * x)) for y in range(own.shape[0]) for x in range(own.shape[1])]
            sums += own.flatten().tolist()
            shares += [loss.numel() / group.side**2 / own.numel()] * own.numel()
    if not places:
        return []
    floor = 0.25 * sum(a * b for a, b in zip(sums, shares, strict=True)) / sum(shares) + 1e-3
    chances = [share * (each + floor) for each, share in zip(sums, shares, strict=True)]
    drawn, total = rng.choices(range(len(places)), chances, k=group.kept), sum(chances)
    return [(*places[n], total / (sums[n] + floor) / group.kept) for n in drawn]


def _crop(planes: Crop, corner: tuple[int, int], side: int, **more: Any) -> Crop:
    """Cut planes [1, ..., h, w]. Those that hold small values are kept in half precision."""
    top, left = corner
    cut = {name: each[0, ..., top : top + side, left : left + side] for name, each in planes.items()}
    kept = {
        name: each.clone() if name in ("low", "true low", "flow") or side < _SMALL else each.clamp(-6e4, 6e4).half()
        for name, each in cut.items()
    }
    return kept | {name: torch.as_tensor(each) for name, each in more.items()}


_REACH = 16  # samples around a crop's median flow
_PRIOR = {
    "finest": Group(range(1, 2), 32, 2, 12, whole=1 / 5),
    "middle": Group(range(2, 4), 24, 8, 24, whole=1 / 5),
    "upper": Group(range(4, 5), 16, 5, 6, whole=1 / 3),
    "coarse": Group(range(5, 7), 6, 12, 10, whole=1 / 3),
    "coarsest": Group(range(7, 10), 2, 8, 3, whole=1),
}
_RESTORER = {"all": Group(range(LEVELS, LEVELS + 1), 4, 4, 24)}
_MATCHER = {
    "finest": Group(range(1, 2), 32, 3, 6, finished=1 / 3),
    "middle": Group(range(2, 5), 24, 8, 12),
}
RECIPES = {
    "matcher": Recipe(_cut_for_matcher, _MATCHER, 16, needs_reference=True),
    "prior": Recipe(_cut_for_prior, _PRIOR, 8, frames=0.65),
    "restorer": Recipe(_cut_for_restorer, _RESTORER, 4, frames=0.65),
}
