"""Stereo matching pursuit: the E-step, which takes the pair of atoms that lowers the energy most."""

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.energy import Pairs, Weights, approximation_weight
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.grid import rows_of
from dmvc_torch.sphere.partners import PartnerSearch
from dmvc_torch.sphere.pursuit import SWEEP_TOLERANCE, Pursuit, require_pursuit, strongest

_SEEDS = 32  # the strongest atoms of each view, for which a partner is sought


@torch.no_grad()
@any_float
def stereo_pursuit(
    pictures: Tensor,
    dictionaries: tuple[Dictionary, Dictionary],
    pose: Pose,
    count: int,
    *,
    weights: Weights = Weights(),
    haste: float = SWEEP_TOLERANCE,
    mask: Tensor | None = None,
) -> Pairs:
    """Expand two views into pairs of atoms, for as long as a pair lowers `stereo_energy`.

    Args:
        pictures: Grey, [..., 2, rows, 2 * rows].
        dictionaries: One for each view.
        pose: Of the second camera, [...].
        count: The most pairs.
        weights: The energy's constants.
        haste: As for `matching_pursuit`.
        mask: True where a view sees, in a shape that broadcasts.

    Returns:
        The pairs. Their atoms are differentiable in the scales, and their coefficients are constants.

    Raises:
        DmvcError: If the pictures have another shape, or the pose has no translation.

    Example:
        >>> import torch
        >>> from dmvc_torch import sphere
        >>> pictures, dictionary = torch.randn(16, 32).expand(2, -1, -1), sphere.Dictionary.uniform()
        >>> pairs = sphere.stereo_pursuit(pictures, (dictionary, dictionary), sphere.Pose.of(0, 0, 0.2), count=3)
        >>> pairs.first_coefficients.shape
        torch.Size([3])
    """
    require_pursuit(pictures, count, haste)
    if pictures.shape[-3] != 2:
        raise DmvcError(f"a stereo pursuit takes pictures [..., 2, rows, 2 * rows], not {[*pictures.shape]}")
    if not pose.epipole.isfinite().all():
        raise DmvcError("the pose has no translation, so there is no epipolar geometry")
    rows, batch = rows_of(pictures), pictures.shape[:-3]
    pose = Pose(
        pose.rotation.expand(*batch, 3, 3).reshape(-1, 3, 3), pose.translation.expand(*batch, 3).reshape(-1, 3)
    ).to(pictures)
    masks = (None, None) if mask is None else mask.expand_as(pictures).split(1, dim=-3)
    views = [
        Pursuit(picture, dictionary, Correlator(dictionary.to(pictures), rows), count, seen)
        for picture, dictionary, seen in zip(pictures.split(1, dim=-3), dictionaries, masks, strict=True)
    ]
    searches = [PartnerSearch([view.dictionary for view in views], rows, pose, weights, side) for side in (0, 1)]
    while views[0].is_open():
        gain, numbers = _best_pairs(views, searches, weights)
        wanted = (gain >= (1 - haste) * gain[:, :1]) & (gain > 2 * weights.atom_cost)
        width = max(1, int(wanted.sum(1).max())) if haste else 1
        offers = [view.offer(number[:, :width]) for view, number in zip(views, numbers, strict=True)]
        wanted = wanted[:, :width] & offers[0].undisturbed() & offers[1].undisturbed()
        taken = [view.take(offer, wanted) for view, offer in zip(views, offers, strict=True)]
        if not taken[0]:
            break
    first, second = (view.expansion() for view in views)
    with torch.enable_grad():
        atoms = [d.to(pictures).atoms(e.number, rows) for d, e in zip(dictionaries, (first, second), strict=True)]
    return Pairs(atoms[0], atoms[1], first.coefficients[..., 0, :], second.coefficients[..., 0, :])


def _best_pairs(views: list[Pursuit], searches: list[PartnerSearch], weights: Weights) -> tuple[Tensor, list[Tensor]]:
    """By how much some pairs lower the energy, the best first, and their numbers in each view: [batch, pairs]."""
    products = [view.sweep()[:, 0] for view in views]
    gains = [each.square().mul_(approximation_weight(weights, views[0].rows)) for each in products]
    seeds = [strongest(gain, _SEEDS) for gain in gains]
    if not weights.rho:  # nothing ties the views together
        return seeds[0][0] + seeds[1][0], [seeds[0][1], seeds[1][1]]
    (forward, seconds), (backward, firsts) = (
        search(seed, products, gains) for search, (_, seed) in zip(searches, seeds, strict=True)
    )
    gain, order = torch.cat([forward, backward], dim=1).sort(descending=True)
    numbers = torch.cat([seeds[0][1], firsts], dim=1), torch.cat([seconds, seeds[1][1]], dim=1)
    return gain, [each.gather(1, order) for each in numbers]
