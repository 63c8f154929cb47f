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
from dmvc_torch.codecs.pyramid.generations import tier_of
from dmvc_torch.codecs.pyramid.layout import CHANNELS, QUARTERS, TILE_SIDES, divided
from dmvc_torch.codecs.pyramid.matcher import linearise
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.restorer import LEVELS, Decoded
from dmvc_torch.codecs.pyramid.state import DecoderState, decoded_from
from dmvc_torch.codecs.pyramid.tiered_prior import TieredPrior
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.learning.datasets.scenes import Scene
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.tiling import Tiling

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
    tier: int = 0
    share: float = 1.0  # how much its loss counts
    chance: float = 1.0  # that a batch has it. A small group takes mostly the time of its calls

    @property
    def tile(self) -> int:
        """The side of its levels' tiles, or 0."""
        return TILE_SIDES[self.levels.start - 1] if self.levels.start <= len(TILE_SIDES) else 0

    def draw_stages(self, parts: PyramidPrior, count: int, rng: Rng) -> list[range]:
        """Choose up to so many stages of one level."""
        if rng.happens(self.finished):
            return [range(QUARTERS, QUARTERS)]
        stages = divided(1 if rng.happens(self.whole) else rng.choice((2, _most_stages(parts))))
        return rng.sample(stages, min(count, len(stages)))


@dataclass(frozen=True)
class Recipe:
    """How the crops for one part are made."""

    cut: Callable[[Scene, PyramidPrior, dict[str, Group], Rng], dict[str, list[Crop]]]
    steps_per_scene: float  # for a batch size of 16
    needs_reference: bool = field(default=False, kw_only=True)


def _most_stages(parts: PyramidPrior) -> int:
    return 2 ** max(1, *map(len, vars(parts.configuration.stages).values()))


def context_of(crop: Crop, quarters: range, group: Group) -> Context:
    """Rebuild a stage's context from a batch of the prior's crops, as `DecoderState.among_positions` gives it."""
    planes = {name: crop[name] for name in ("indices", "conditions", *_PLANES)}
    planes |= {name: crop[name][:, quarters.start * crop[name].shape[1] // QUARTERS] for name in _BY_STAGE}
    context = Context(quarters=quarters, finest=group.tier == 0, tier=group.tier, **planes)
    return replace(context, indices=context.indices * context.known)


def decoded_of(crop: Crop) -> tuple[Decoded, Tensor]:
    """Rebuild a batch of the restorer's crops. Returns it with the true pictures."""
    details, predicted, uncertainties = ([crop[f"{name} {n}"] for n in range(LEVELS)] for name in _BY_LEVEL[:3])
    size = 2 * details[0].shape[2], 2 * details[0].shape[3]
    tilings = [*(Tiling(crop[f"modes {n}"].long(), side) for n, side in enumerate(TILE_SIDES)), Tiling()]
    decoded = Decoded(crop["true low"], details, predicted, uncertainties, crop["conditions"], size, tilings)
    return decoded, decoded.synthesise([own + crop[f"error {n}"] for n, own in enumerate(details)])


def _levels(scene: Scene, parts: PyramidPrior) -> Iterator[tuple[DecoderState, Tensor]]:
    """Yield the state at the start of each level, which has its modes, with that level's indices [1, 9, h, w]."""
    state = DecoderState(scene.layout, parts, scene.views, scene.indices.low)
    for indices, tiling in scene.indices.levels:
        state.begin()
        state.tiling = tiling
        yield state, indices
        state.indices = indices


def _modes(tiling: Tiling, corner: tuple[int, int], side: int, tile: int, like: Tensor) -> Tensor:
    """Cut the modes of a crop, whose corner is a tile's."""
    (top, left), count = (each // tile for each in corner), side // tile
    if tiling.modes is None:
        return like.new_zeros(DETAILS, count, count, dtype=torch.uint8)
    return tiling.modes[0, :, top : top + count, left : left + count].byte()


def _cut_for_prior(scene: Scene, parts: PyramidPrior, groups: dict[str, Group], rng: Rng) -> dict[str, list[Crop]]:
    levels, bits = {}, {}
    for state, indices in _levels(scene, parts):
        contexts = []
        for quarters in divided(_most_stages(parts)):
            contexts.append(context := state.among_positions(quarters))
            state.update(quarters, context.select(analysis.zero_padded(indices)))
        planes = {"indices": indices} | {name: getattr(context, name) for name in _PLANES}
        planes |= {name: torch.stack([getattr(each, name) for each in contexts], 1) for name in _BY_STAGE}
        levels[state.level] = planes, context.conditions[0], state.tiling
        predicted = state.tiling.coded(context.predicted[..., : indices.shape[2], : indices.shape[3]])
        bits[state.level] = _rough_bits(indices, predicted)
    total = sum(float(each.sum()) for each in bits.values()) + _LEAST_BITS * scene.pixels
    found: dict[str, list[Crop]] = {}
    for name, group in groups.items():
        found[name], own = [], {n: bits[n] for n in group.levels if n in bits}
        if scene.recorded is not None and groups is TIERED_PRIOR:  # these cameras keep their size
            own = {n: each for n, each in own.items() if tier_of(n, each.numel()) == group.tier}
        for level, corner, weight in _choose(own, group, rng, group.tile or 2):
            planes, conditions, tiling = levels[level]
            crop = _crop(planes, corner, group.side, conditions=conditions, weight=group.share * weight / total)
            if group.tile:
                crop["modes"] = _modes(tiling, corner, group.side, group.tile, conditions)
                crop["adaptive"] = conditions.new_tensor(tiling.modes is not None)
            found[name].append(crop)
    return found


def _cut_for_restorer(scene: Scene, parts: PyramidPrior, groups: dict[str, Group], rng: Rng) -> dict[str, list[Crop]]:
    decoded, group = decoded_from(scene.indices, scene.views, scene.layout, parts), groups["all"]
    errors = [scene.coefficients.spatial(n).flatten(1, 2) - own for n, own in enumerate(decoded.details, start=1)]
    guesses = errors
    if scene.views.timing is not None:  # a frame's references are finer than its indices
        towards = (each - own for each, own in zip(decoded.predicted, decoded.details, strict=True))
        guesses = [error - 0.7 * each.clamp(-0.6, 0.6) for error, each in zip(errors, towards, strict=True)]
    cells = [
        functional.avg_pool2d(each.square().sum(1, True), 2 ** (LEVELS - 1 - n), divisor_override=1)
        for n, each in enumerate(guesses)
    ]
    energy = sum(each[0, 0, : cells[0].shape[2], : cells[0].shape[3]] for each in cells[1:]) + cells[0][0, 0]
    total, crops = float(energy.sum()) + _LEAST_ERROR * CHANNELS * scene.pixels, []
    for _, (top, left), weight in _choose({LEVELS: energy}, group, rng, grid=group.side):
        crop = _crop(
            {"true low": decoded.low}, (top, left), group.side, conditions=decoded.conditions[0], weight=weight / total
        )
        for n, planes in enumerate(zip(decoded.details, decoded.predicted, decoded.doubts, errors, strict=True)):
            named = {f"{name} {n}": each for name, each in zip(_BY_LEVEL, planes, strict=True)}
            scale = 2 ** (LEVELS - 1 - n)
            crop |= _crop(named, corner := (top * scale, left * scale), group.side * scale)
            if n < len(TILE_SIDES):
                crop[f"modes {n}"] = _modes(decoded.tiling(n), corner, group.side * scale, TILE_SIDES[n], decoded.low)
        crops.append(crop)
    return {"all": crops}


def _cut_for_matcher(scene: Scene, parts: PyramidPrior, groups: dict[str, Group], rng: Rng) -> dict[str, list[Crop]]:
    """Each crop holds the part of the reference around its median flow."""
    first, levels, bits, flow = Views(scene.views.planes[:, :1]), {}, {}, None
    scene = Scene(scene.target, first, replace(scene.layout, adaptive=False))
    for state, indices in _levels(scene, parts):
        coefficients = scene.coefficients.details[state.level - 1].flatten(1, 2)
        flow, terms = linearise(replace(state.pair, coarser=flow))
        planes = {"flow": flow, "terms": terms, "low": state.low, "coefficients": coefficients, "indices": indices}
        levels[state.level] = planes, in_colour(state.sources[state.level - 1])[0], state.mid_grey
        bits[state.level] = _rough_bits(indices, 0 * indices)
    total, found = sum(float(each.sum()) for each in bits.values()) + _LEAST_BITS * scene.pixels, {}
    for name, group in groups.items():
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
    "middle": Group(range(2, 3), 32, 2, 8, whole=1 / 5, tier=1),
    "upper": Group(range(3, 5), 16, 12, 24, whole=1 / 5, tier=2),
    "coarse": Group(range(5, 7), 6, 12, 10, whole=1 / 3, tier=2),
    "coarsest": Group(range(7, 10), 2, 8, 3, whole=1, tier=2),
}
# A small picture's fine levels take the networks of the coarser ones.
TIERED_PRIOR = {
    "finest": Group(range(1, 2), 32, 3, 12, whole=0.02, chance=0.7),
    "middle": Group(range(1, 3), 32, 5, 20, whole=0.02, tier=1),
    "small": Group(range(1, 3), 32, 2, 6, whole=0.03, tier=2, share=0.4, chance=0.4),
    "upper": Group(range(3, 5), 24, 6, 24, whole=0.04, tier=2),
    "coarse": Group(range(5, 7), 8, 20, 12, whole=0.2, tier=2, chance=0.5),
    "coarsest": Group(range(6, 10), 4, 16, 3, whole=0.8, tier=2, share=0.5, chance=0.15),
}
_RESTORER = {"all": Group(range(LEVELS, LEVELS + 1), 4, 4, 14)}
_MATCHER = {
    "finest": Group(range(1, 2), 32, 3, 6, finished=1 / 3),
    "middle": Group(range(2, 5), 24, 8, 12),
}
RECIPES = {
    "matcher": Recipe(_cut_for_matcher, 16, needs_reference=True),
    "prior": Recipe(_cut_for_prior, 6),
    "restorer": Recipe(_cut_for_restorer, 8),
}


def groups_of(part: str, parts: PyramidPrior, temporal: bool) -> dict[str, Group]:
    prior = TIERED_PRIOR if isinstance(parts.serving("prior", temporal), TieredPrior) else _PRIOR
    return {"matcher": _MATCHER, "prior": prior, "restorer": _RESTORER}[part]
