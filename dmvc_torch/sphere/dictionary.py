"""A parametric dictionary: a few shapes, each at every position and orientation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.grid import pixel_angles
from dmvc_torch.sphere.profiles import SAMPLES, Generator, is_odd, lookup_tables, symmetric, tabulate
from dmvc_torch.sphere.usage_counts import UsageCounts

ORIENTATIONS = 16  # over half a turn, after which an atom is itself again, or its negative
UNIT_ROWS = 128
GAUSSIANS = (1.5, 3.0, 6.0, 12.0, 24.0)  # an octave apart; edges have no mean, and fit shading and lamps badly
SCALE_RANGE = (1.5, 48.0)  # from half the sphere down to what the grid can sample
MOST_SCALES = 16


@dataclass(frozen=True)
class Dictionary:
    """Edges with the scales [pairs, 2] (across, along) at 16 orientations, and round Gaussians.

    Scales are in 1 / radians on a grid of 128 rows. On another grid, atoms keep their size in pixels.
    An atom has the number (form * rows + row) * rows + place, and lies on the column 2 * place. The forms are the
    edges, by scale and then orientation, followed by the Gaussians.
    Without `profiles`, every edge is the paper's ridge. Training adds usage counts, `odds`, which the codec then uses.
    """

    scales: Tensor
    gaussians: tuple[float, ...] = GAUSSIANS
    profiles: Tensor | None = None  # [pairs, SAMPLES, SAMPLES]: each edge's generating function; see `generated`
    odds: UsageCounts | None = None  # how often each atom is used

    def __post_init__(self) -> None:
        scales = self.scales
        if not isinstance(scales, Tensor) or not scales.is_floating_point() or scales.shape[1:] != (2,):
            raise DmvcError("a dictionary's scales are a float tensor [pairs, 2]")
        if not 1 <= len(scales) <= MOST_SCALES or len(self.gaussians) > MOST_SCALES:
            raise DmvcError(f"a dictionary has 1 to {MOST_SCALES} scale pairs, and at most as many Gaussians")
        shape, profiles = (len(scales), SAMPLES, SAMPLES), self.profiles
        if profiles is not None and not (isinstance(profiles, Tensor) and profiles.shape == shape):
            raise DmvcError(f"this dictionary's profiles must be a tensor {[*shape]}")
        if self.odds is not None:
            self.odds.require(len(scales), len(scales) + len(self.gaussians), ORIENTATIONS)

    @staticmethod
    def generated(generator: Generator, scales: Tensor, gaussians: tuple[float, ...] = GAUSSIANS) -> "Dictionary":
        """Build a dictionary from a function of (u, v), such as a `torch.nn.Module`, and differentiable in it.

        u runs across the edge and v along it, each from -3.5 to 3.5. The function returns values like u, or one such
        tensor for each pair of scales. Of each, the part is kept that is even in v, and even or odd in u.
        """
        plain = Dictionary(scales, gaussians)
        return replace(plain, profiles=symmetric(tabulate(generator, len(scales), scales)))

    @staticmethod
    def uniform(pairs: int = 5) -> "Dictionary":
        """The paper's baseline: scales evenly spaced on a logarithmic axis, with edges twice as long as wide."""
        across = [round(64 * 4 * 8 ** (k / (pairs - 1) if pairs > 1 else 0.5)) / 64 for k in range(pairs)]
        return Dictionary(torch.tensor([[scale, scale / 2] for scale in across], dtype=torch.float32).view(-1, 2))

    @property
    def edge_forms(self) -> int:
        return len(self.scales) * ORIENTATIONS

    @property
    def forms(self) -> int:
        return self.edge_forms + len(self.gaussians)

    def to(self, like: Tensor) -> "Dictionary":
        """Return the dictionary with the dtype and the device of a tensor."""
        return replace(self, scales=self.scales.to(like), profiles=_changed(self.profiles, lambda each: each.to(like)))

    def detach(self) -> "Dictionary":
        return replace(self, scales=self.scales.detach(), profiles=_changed(self.profiles, Tensor.detach))

    def odd(self) -> list[bool]:
        """Tell for each edge whether it is a step, which half a turn negates."""
        return [False] * len(self.scales) if self.profiles is None else is_odd(symmetric(self.profiles)).tolist()

    @any_float
    def atoms(self, number: Tensor, rows: int) -> Atoms:
        """The atoms with these numbers [...] on a grid of `rows`, differentiable in the scales and the profiles."""
        (shape, turn), position = shape_and_turn(number // rows**2, len(self.scales)), number % rows**2
        round_scales = self.scales.new_tensor(self.gaussians)[:, None].expand(-1, 2)
        scales = torch.cat([self.scales, round_scales])[shape] * (rows / UNIT_ROWS)
        polar, azimuth = pixel_angles((position // rows).to(scales), 2 * (position % rows).to(scales), rows)
        orientation = turn.to(scales) * (math.pi / ORIENTATIONS)
        atoms = Atoms(polar, azimuth, orientation, scales[..., 0], scales[..., 1], shape >= len(self.scales))
        if self.profiles is None:
            return atoms
        table = shape.clamp(max=len(self.scales))
        return replace(atoms, table=table, tables=lookup_tables(self.profiles.to(scales)))


def shape_and_turn(form: Tensor, edges: int) -> tuple[Tensor, Tensor]:
    """Split forms into their shapes, which are the edges and then the Gaussians, and their orientations."""
    gaussian = form >= edges * ORIENTATIONS
    shape = torch.where(gaussian, form - edges * (ORIENTATIONS - 1), form // ORIENTATIONS)
    return shape, form % ORIENTATIONS * ~gaussian


def _changed(profiles: Tensor | None, change: Callable[[Tensor], Tensor]) -> Tensor | None:
    return None if profiles is None else change(profiles)
