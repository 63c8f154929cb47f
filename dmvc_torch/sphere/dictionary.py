"""A parametric dictionary: a few scales, each at every position and orientation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.grid import pixel_angles

ORIENTATIONS = 16  # over half a turn, after which an atom is itself again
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
    """

    scales: Tensor
    gaussians: tuple[float, ...] = GAUSSIANS

    def __post_init__(self) -> None:
        scales = self.scales
        if not isinstance(scales, Tensor) or not scales.is_floating_point() or scales.shape[1:] != (2,):
            raise DmvcError("a dictionary's scales are a float tensor [pairs, 2]")
        if not 1 <= len(scales) <= MOST_SCALES or len(self.gaussians) > MOST_SCALES:
            raise DmvcError(f"a dictionary has 1 to {MOST_SCALES} scale pairs, and at most as many Gaussians")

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
        return Dictionary(self.scales.to(like), self.gaussians)

    @any_float
    def atoms(self, number: Tensor, rows: int) -> Atoms:
        """The atoms with these numbers [...] on a grid of `rows`, differentiable in the scales."""
        form, position = number // rows**2, number % rows**2
        gaussian = form >= self.edge_forms
        round_scales = self.scales.new_tensor(self.gaussians)[:, None].expand(-1, 2)
        scales = torch.cat([self.scales.repeat_interleave(ORIENTATIONS, 0), round_scales])[form] * (rows / UNIT_ROWS)
        polar, azimuth = pixel_angles((position // rows).to(scales), 2 * (position % rows).to(scales), rows)
        orientation = (form % ORIENTATIONS * ~gaussian).to(scales) * (math.pi / ORIENTATIONS)
        return Atoms(polar, azimuth, orientation, scales[..., 0], scales[..., 1], gaussian)
