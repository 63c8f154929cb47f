"""How atoms are split into stages, and each atom's number into its cosets and its place within them.

A position coset is a lattice on the grid. A shape coset holds one scale at orientations 45 degrees apart, which have
little coherence. So the members of an atom's cosets look nothing alike, and a rough picture tells them apart.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric import MOST_ATOMS
from dmvc_torch.sphere.dictionary import ORIENTATIONS, UNIT_ROWS, shape_and_turn

_ATOMS_AT_20, _GROWTH_PER_20 = 64, 2.5  # of the quality, on 128 rows
_FIRST_STAGE = 16  # atoms, at least
_SHAPE_COSETS = 4  # for each scale of the edges
_MOST_PLACES = 2**10  # members of a position coset; with the shapes, 12 bit planes


def atom_count(quality: int, rows: int) -> int:
    return min(round(_ATOMS_AT_20 * _GROWTH_PER_20 ** (quality / 20 - 1) * rows / UNIT_ROWS), MOST_ATOMS)


def stages(count: int, independent: bool) -> list[slice]:
    """The strongest atoms come first, and each stage has 3/5 of the atoms up to its end."""
    ends = [count]
    while not independent and ends[0] * 2 // 5 >= _FIRST_STAGE:
        ends.insert(0, ends[0] * 2 // 5)
    return [slice(start, end) for start, end in itertools.pairwise([0, *ends]) if end]


@dataclass(frozen=True)
class Cosets:
    """The periods of one stage. A coset is [..., 4]: row, place, scale and orientation, each modulo its period."""

    rows: int
    edges: int  # scale pairs; higher scale numbers are Gaussians
    lattice: tuple[int, int]  # rows and places
    turns: int

    @staticmethod
    def of(stage: slice, rows: int, edges: int, independent: bool) -> "Cosets":
        """Choose a stage's periods: about as many position cosets as atoms; their order costs nothing."""
        if independent:
            return Cosets(rows, edges, (rows, rows), ORIENTATIONS)
        side = 2 ** (rows - 1).bit_length()
        wanted = max(stage.stop - stage.start, side**2 // _MOST_PLACES)
        bits = (wanted - 1).bit_length()
        return Cosets(rows, edges, (min(2 ** ((bits + 1) // 2), side), min(2 ** (bits // 2), side)), _SHAPE_COSETS)

    @property
    def members(self) -> tuple[int, int, int]:
        """Count a coset's members along orientations, rows and places: powers of two. Places count fastest."""
        down, across = (2 ** (-(-self.rows // period) - 1).bit_length() for period in self.lattice)
        return ORIENTATIONS // self.turns, down, across

    @property
    def planes(self) -> int:
        return sum(count.bit_length() - 1 for count in self.members)

    def split(self, number: Tensor) -> tuple[Tensor, Tensor]:
        """Atoms [...] to their cosets [..., 4] and their members' numbers [...]."""
        form, row, place = number // self.rows**2, number // self.rows % self.rows, number % self.rows
        (scale, turn), (_, down, across) = shape_and_turn(form, self.edges), self.members
        coset = torch.stack([row % self.lattice[0], place % self.lattice[1], scale, turn % self.turns], dim=-1)
        return coset, (turn // self.turns * down + row // self.lattice[0]) * across + place // self.lattice[1]

    def join(self, coset: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `split`, and whether there is such an atom. If not, the number is of a near one."""
        _, down, across = self.members
        row = coset[..., 0] + member // across % down * self.lattice[0]
        place = coset[..., 1] + member % across * self.lattice[1]
        scale, turn = coset[..., 2], coset[..., 3] + member // (across * down) * self.turns
        gaussian = scale >= self.edges
        form = torch.where(gaussian, scale + self.edges * (ORIENTATIONS - 1), scale * ORIENTATIONS + turn)
        number = (form * self.rows + row.clamp(max=self.rows - 1)) * self.rows + place.clamp(max=self.rows - 1)
        return number, (row < self.rows) & (place < self.rows) & ~(gaussian & (turn > 0))
