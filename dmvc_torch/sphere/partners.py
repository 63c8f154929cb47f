"""For atoms of one view, the atom of the other with which each lowers the stereo energy most."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.energy import Pairs, Weights, coefficient_cost, coefficient_weight, epipolar_weight
from dmvc_torch.sphere.epipolar import AT_EPIPOLE, ENVELOPE_POINTS, Pose, disparity, epipolar_distance, point_distance
from dmvc_torch.sphere.grid import directions

_PLACES = 6  # the likeliest positions of a partner, at which every form is tried
_DISPARITIES = (-0.05, 0.5)  # radians; beyond them, a partner is some other feature on the same circle


class PartnerSearch:
    """The search from the view `side`, 0 or 1, into the other. pose: of the second view, [batch]."""

    def __init__(self, dictionaries: list[Dictionary], rows: int, pose: Pose, weights: Weights, side: int) -> None:
        self._own, self._other = dictionaries[side], dictionaries[1 - side]
        self._rows, self._weights, self._side, self._pose = rows, weights, side, pose.inverse() if side else pose

    def __call__(self, seed: Tensor, products: list[Tensor], gains: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return by how much each seed and its best partner lower the energy, and that partner: [batch, seeds] each.

        products: each view's with all atoms, [batch, forms, rows, rows]. gains: the energy that those atoms take.
        A seed that can have no partner gains -inf.
        """
        if runs_compiled(*products) and products[0].dtype in (torch.float32, torch.float64):
            return self._compiled(seed, products, gains)
        rows, order = self._rows, 1 - 2 * self._side
        score, places = (each[..., None] for each in self._places(seed, gains[1 - self._side]))
        forms = rows**2 * torch.arange(self._other.forms, device=seed.device)
        # Shapes and places only broadcast, so that the geometry of each is worked out once.
        centres = self._other.atoms(places, rows)
        partners = replace(self._other.atoms(forms, rows), polar=centres.polar, azimuth=centres.azimuth)
        seeded = self._own.atoms(seed[..., None, None], rows)
        numbers, (first, second) = [seed[..., None, None], places + forms][::order], [seeded, partners][::order]
        cost = coefficient_cost(Pairs(first, second, *map(_look_up, products, numbers)), self._weights, rows)
        cost += epipolar_distance(seeded, partners, self._pose.widen(3)) * epipolar_weight(self._weights, rows)
        gain = torch.add(*map(_look_up, gains, numbers)) - cost
        unlike = (first.gaussian != second.gaussian) | (first.odd() != second.odd())
        gain, best = gain.masked_fill(unlike | score.isinf(), -torch.inf).flatten(2).max(-1, keepdim=True)
        return gain[..., 0], (places + forms).flatten(2).gather(-1, best)[..., 0]

    def _places(self, seed: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and the numbers of the likeliest positions of a partner, [batch, seeds, places] each."""
        rows, pose = self._rows, self._pose.widen(2)
        here = self._own.atoms(seed, rows).centre()[:, :, None]
        there = directions(rows, gain)[:, ::2].reshape(-1, 3).T.contiguous().T
        distance = point_distance(here, there, pose)
        score = gain.amax(1).view(-1, 1, rows**2) - distance * epipolar_weight(self._weights, rows)
        # The opposite half of an epipolar circle has no distance either.
        near = here[:, :, 0] @ pose.rotation[:, 0, 0] @ there.T
        possible = (disparity(here, there, pose) > _DISPARITIES[0]) & (near > math.cos(_DISPARITIES[1]))
        return score.masked_fill_(~possible, -torch.inf).topk(_PLACES)

    def _compiled(self, seed: Tensor, products: list[Tensor], gains: list[Tensor]) -> tuple[Tensor, Tensor]:
        from dmvc_torch.sphere.kernels.partners import search

        gain, partner, order = gains[0].new_empty(seed.shape), seed.new_zeros(seed.shape), 1 - 2 * self._side
        weights = epipolar_weight(self._weights, self._rows), coefficient_weight(self._weights, self._rows)
        maps = [each.flatten(2) for each in (*products[::order], *gains[::order])]
        poses = [each.detach().double() for each in (self._pose.rotation, self._pose.epipole)]
        for own in zip(gain, partner, seed, *maps, *poses, strict=True):
            arguments: list[Any] = [each.contiguous().numpy() for each in (*own, *self._tables)]
            arguments += [(*weights, *_DISPARITIES, AT_EPIPOLE), _PLACES, bool(self._side)]
            search(*arguments)
        return gain, partner

    @cached_property
    def _tables(self) -> list[Tensor]:
        """The positions' frames, and for each dictionary what `search` needs of its forms."""
        rows, like = self._rows, self._own.scales.double()
        frames = self._own.to(like).atoms(torch.arange(rows**2, device=like.device), rows).frame()
        tables = [frames]
        for dictionary in (self._own, self._other):
            atoms = dictionary.to(like).atoms(rows**2 * torch.arange(dictionary.forms, device=like.device), rows)
            points = atoms.points(like.new_tensor(ENVELOPE_POINTS)) @ frames[0].T
            tables += [points, (atoms.across * atoms.along).sqrt(), atoms.odd().long() - atoms.gaussian.long()]
        return [each.detach().contiguous() for each in tables]


def _look_up(values: Tensor, number: Tensor) -> Tensor:
    return values.flatten(1).gather(1, number.flatten(1)).view_as(number)
