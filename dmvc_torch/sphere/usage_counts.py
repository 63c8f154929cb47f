"""How often a dictionary's atoms are used, as whole numbers, so that every machine forms the same models."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError

RANKS, BANDS, DEPTHS = 8, 16, 12
SIZES = 20  # the classes into which the entropy coder sorts a number
TOTAL = 2**12  # about the sum of each row
_FIRST_RANK_PIXELS = 2**12  # the first rank has one atom for so many pixels


@dataclass(frozen=True)
class UsageCounts:
    """Rows of counts, on the CPU. The shapes are a dictionary's edges, followed by its Gaussians."""

    shapes: Tensor  # [RANKS, shapes]; see `ranks`
    turns: Tensor  # [edges, orientations]
    latitudes: Tensor  # [shapes, BANDS], from north to south
    sizes: Tensor  # [2, DEPTHS, SIZES]: of quantised coefficients, with a reference and without; see `depths`

    def tables(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def require(self, edges: int, shapes: int, orientations: int) -> None:
        wanted = (RANKS, shapes), (edges, orientations), (shapes, BANDS), (2, DEPTHS, SIZES)
        for (name, counts), shape in zip(self.tables().items(), wanted, strict=True):
            if counts.shape != shape or counts.dtype != torch.long or not ((counts > 0) & (counts <= TOTAL)).all():
                raise DmvcError(f"this dictionary's usage counts of {name} must be counts {[*shape]} from 1 to {TOTAL}")

    def surprise(self, rows: int, like: Tensor) -> Tensor:
        """Nats by which an atom of a given shape is rarer than under even usage by area: [forms, rows]."""
        latitudes, turns = self.latitudes.to(like), self.turns.to(like)
        by_band = (latitudes / latitudes.sum(1, keepdim=True) / band_areas(like)).log()
        by_row = torch.nn.functional.interpolate(by_band[None], rows, mode="linear")[0]
        by_turn = (turns / turns.mean(1, keepdim=True)).log()
        return -torch.cat([(by_turn[..., None] + by_row[: len(turns), None]).flatten(0, 1), by_row[len(turns) :]])


def band_areas(like: Tensor) -> Tensor:
    """Each band's share of the sphere, [BANDS]."""
    return torch.linspace(0, torch.pi, BANDS + 1, dtype=like.dtype, device=like.device).cos().diff() / -2


def ranks(count: int, rows: int) -> Tensor:
    """For a picture's atoms, the strongest first: the doublings of their density. Fine shapes come late."""
    return _doublings(torch.arange(count) * _FIRST_RANK_PIXELS // (2 * rows**2), RANKS)


def depths(count: int) -> Tensor:
    """For a picture's atoms, the strongest first: the half doublings from each one's place to the last."""
    return _doublings(count**2 // torch.arange(1, count + 1) ** 2 // 2, DEPTHS)


def _doublings(values: Tensor, classes: int) -> Tensor:
    return (values[:, None] >= 2 ** torch.arange(classes - 1)).sum(1)
