"""The decoder model geometric-1: what the references and the verified atoms say of the next atoms and the picture.

All of it is float64. Its estimates feed on each other, and a received stream must find the same ones on any machine.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.approximation import Approximation
from dmvc_torch.codecs.geometric.cosets import Cosets
from dmvc_torch.codecs.geometric.members import Candidates, position_features, warp_features, weigh
from dmvc_torch.codecs.geometric.pairing import MOST_PAIRED, Pairing
from dmvc_torch.codecs.geometric.panoramas import reference_on_grid
from dmvc_torch.codecs.geometric.syntax import STEP_PER_WEAKEST, WITHHELD, AtomFields
from dmvc_torch.codecs.geometric.warping import Reference, warp
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.pursuit import SWEEP_TOLERANCE, pursue

NAME = "geometric-1"

# The share of the atoms that the references say nothing true about is one of these, with this prior.
_STRAY_SHARES, _STRAY_PRIOR = (0.01, 0.05, 0.15, 0.4, 0.7, 0.95), (8.0, 4.0, 2.0, 1.0, 0.5, 0.5)
_MEMORY = 0.3  # of the evidence for those shares; the warp gets better with each stage


class Model:
    """The decoder's state for one panorama."""

    def __init__(self, fields: AtomFields, dictionary: Dictionary, rows: int, references: list[Reference]) -> None:
        """dictionary: in float64, on the device to decode on."""
        like, device = dictionary.scales, dictionary.scales.device
        self._fields, self._dictionary, self._rows, self._references = fields, dictionary, rows, references
        self._coordinates = fields.levels.to(like) * fields.step
        self._coverage = like.new_ones(rows, 2 * rows) if fields.mask is None else fields.mask.to(like)
        self._stray_shares, self._stray_evidence = like.new_tensor(_STRAY_SHARES), like.new_zeros(len(_STRAY_SHARES))
        self._guesses: Tensor | None = None
        self._paired: list[tuple[Tensor, Tensor]] = []
        self._paired_atoms = 0
        self.geometries = [reference.first_geometry() for reference in self._references]
        self.number = torch.zeros(0, dtype=torch.long, device=device)
        self._redraw()

    def expected(self) -> Tensor:
        """What the references add to the verified atoms, [channels, rows, 2 * rows]."""
        return self.warp.residual * self._coverage

    def side_information(self, stage: slice, cosets: Cosets, products: Tensor | None) -> Tensor:
        """For the stage's withheld atoms, the probabilities of their cosets' members: [atoms, 2**planes].

        products: of `expected` with all atoms; None without references.
        """
        candidates, first, usage = self._candidates(stage, cosets), not stage.start, self._dictionary.odds
        features = position_features(candidates, self.approximation)
        if usage is not None:
            features["rare"] = usage.surprise(self._rows, self._coverage).flatten()[candidates.number // self._rows]
        seeing = blind = weigh(features, candidates.exists, first)
        if products is not None:
            features |= warp_features(candidates, self.approximation, products, self.warp.uncertainty)
            features |= {} if usage is None else {"rare and seen": features["rare"]}
            seeing = weigh(features, candidates.exists, first)
        self._guesses = torch.stack([seeing, blind], dim=-1)
        belief = (self._stray_evidence + blind.new_tensor(_STRAY_PRIOR).log()).softmax(0)
        return torch.lerp(seeing, blind, belief @ self._stray_shares)

    def _candidates(self, stage: slice, cosets: Cosets) -> Candidates:
        device = self.number.device
        withheld = (self._fields.members[stage] == WITHHELD).to(device)
        coset, coefficients = self._fields.cosets[stage].to(device)[withheld], self._coordinates[:, stage][:, withheld]
        number, exists = cosets.join(coset[:, None], torch.arange(2**cosets.planes, device=device))
        by_form = number.unflatten(1, (cosets.members[0], -1))
        paired = coefficients.new_zeros(number.shape)
        for reference in self._references if stage.start < MOST_PAIRED else ():
            paired += reference.pairing.support(by_form, coefficients).flatten(1)
        return Candidates(number, exists, paired, coefficients)

    def update(self, stage: slice, cosets: Cosets, withheld: Tensor) -> None:
        """Learn from the verified members of the stage's withheld atoms."""
        if self._guesses is not None:
            seeing, blind = self._guesses[torch.arange(len(withheld), device=withheld.device), withheld].T[..., None]
            likelihood = torch.lerp(seeing, blind, self._stray_shares).clamp(min=1e-30)
            self._stray_evidence, self._guesses = _MEMORY * (self._stray_evidence + likelihood.log().sum(0)), None
        members = self._fields.members[stage].to(withheld.device)
        members = members.masked_scatter(members == WITHHELD, withheld)
        number, _ = cosets.join(self._fields.cosets[stage].to(withheld.device), members)
        self.number = torch.cat([self.number, number])
        self._redraw()

    def _redraw(self) -> None:
        known = len(self.number)
        weakest = self._fields.step / STEP_PER_WEAKEST[False]
        if len(coming := self._coordinates[:, known:].norm(dim=0)):  # a little below the strongest, which may stick out
            weakest = max(weakest, float(coming.topk(min(len(coming), 3 + known // 8)).values[-1]))
        atoms = self._dictionary.atoms(self.number, self._rows)
        self.approximation = Approximation.of(atoms, self._coordinates[:, :known], self._coverage, weakest)
        if known:
            if self._paired_atoms < MOST_PAIRED:
                self._paired, self._paired_atoms = [r.paired(self.approximation) for r in self._references], known
            each = zip(self._references, self.geometries, self._paired, strict=True)
            self.geometries = [reference.fit(self.approximation, before, paired) for reference, before, paired in each]
        self.warp = warp(self.approximation, self._references, self.geometries)


def references_of(views: Sequence[tuple[Tensor, Pose, AtomFields]], correlator: Correlator) -> list[Reference]:
    """Bring references onto the grid and find their strongest atoms, all in one pursuit.

    views: each reference, uint8 [C, H, W], the coded camera's pose in its frame, and that camera's fields. All of those
    have as many channels and atoms.
    """
    dictionary, rows, like = correlator.dictionary, correlator.rows, correlator.dictionary.scales
    on_grid = [reference_on_grid(picture, rows, fields.mask) for picture, _, fields in views]
    planes, seen = map(torch.stack, zip(*on_grid, strict=True))
    count, floors = min(MOST_PAIRED, len(views[0][2].members)), like.new_tensor([[each.step] for *_, each in views])
    found = pursue(planes, dictionary, correlator, count, SWEEP_TOLERANCE, seen[:, None], floors)
    poses = [pose.to(like) for _, pose, _ in views]
    return [
        Reference(
            planes[n], seen[n, None], pose, Pairing(found.atoms[n], found.coefficients[n], dictionary, rows, pose)
        )
        for n, pose in enumerate(poses)
    ]
