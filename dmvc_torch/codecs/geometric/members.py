"""Which member of its cosets each atom is: the side information of a stage's word.

A member is likely if the reference has an atom to pair it with, and if it leaves the least error against the warped
reference: if its product with the warp is about the sent coefficient, and no atom nearby has a larger one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.approximation import Approximation
from dmvc_torch.sphere.grid import area_weights
from dmvc_torch.sphere.pursuit import energy_of, largest_nearby

# Nats per unit of each clue, in the first stage and in the later ones. A logistic regression on rendered rooms.
_WEIGHTS = {
    "area": (1.2, 1.0),
    "busy": (0.0, 0.39),
    "paired": (1.0, 0.24),
    "nearby": (2.2, 2.5),
    "lead": (6.9, 5.2),
    "trusted lead": (4.8, 6.2),
    "best form": (-2.5, 1.5),
    "against": (-3.3, -2.8),
    "short": (-0.55, -0.5),
    "trusted short": (-0.5, -2.6),
    "over": (-4.6, -6.2),
    "rare": (-1.0, -1.0),  # by a dictionary's usage counts
    "rare and seen": (0.3, 0.5),  # the warp has then told part of that
}


@dataclass(frozen=True)
class Candidates:
    """The members of a stage's cosets, [atoms, members] each."""

    number: Tensor
    exists: Tensor
    paired: Tensor  # `Pairing.support`, summed over the references
    coefficients: Tensor  # [channels, atoms], as sent


def position_features(candidates: Candidates, approximation: Approximation) -> dict[str, Tensor]:
    """Compute the features that need no reference: atoms follow the area, and gather near earlier atoms."""
    rows, luma = len(approximation.coverage), approximation.picture[0]
    busy = (
        approximation.blur((luma - approximation.blur(luma, 2)).square(), 3).clamp(min=0).sqrt() / approximation.detail
    )
    maps = {"area": area_weights(rows, luma) * (approximation.coverage + 0.05), "busy": busy + 0.02}
    return {name: _at(values[:, ::2].log(), candidates) for name, values in maps.items()}


def warp_features(
    candidates: Candidates, approximation: Approximation, products: Tensor, uncertainty: Tensor
) -> dict[str, Tensor]:
    """Compute the features from the warped reference.

    products: of the warp's residual with all atoms, [channels, forms, rows, rows]; it is overwritten.
    uncertainty: see `Warp`.
    """
    unit = approximation.detail * approximation.pixel
    sent = candidates.coefficients[..., None] / unit
    size = sent.norm(dim=0)
    product = (products.flatten(1)[:, candidates.number] / unit * sent).sum(0) / (size + 1e-9)
    best = energy_of(products[None]).amax(1).sqrt() / unit + 0.1
    nearby = largest_nearby(best, rows=2)
    nearby, best, trust = (_at(each, candidates) for each in (nearby, best, 1 / (1 + 4 * uncertainty[:, ::2])))
    lead, ratio = (product / nearby).clamp(min=0), product / size.clamp(min=0.3)
    short = (1 - ratio).clamp(0, 1.3).square()
    return {
        "paired": (candidates.paired + 0.003).log(),
        "nearby": nearby.log(),
        "lead": lead,
        "trusted lead": trust * lead**4,
        "best form": (product / best).clamp(min=0) ** 4,
        "against": (product / best).clamp(max=0),
        "short": short,
        "trusted short": trust * short,
        "over": (ratio - 1).clamp(min=0),
    }


def weigh(features: dict[str, Tensor], exists: Tensor, first_stage: bool) -> Tensor:
    """Combine the features by logistic regression into probabilities [atoms, members]."""
    logit = torch.stack([_WEIGHTS[name][not first_stage] * feature for name, feature in features.items()]).sum(0)
    return logit.masked_fill(~exists, -1e4).softmax(-1)


def _at(values: Tensor, candidates: Candidates) -> Tensor:
    """A map over the atoms' positions, at each candidate's."""
    return values.flatten()[candidates.number % values.numel()]
