"""Matching pursuit on the sphere."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.footprints import Footprints
from dmvc_torch.sphere.grid import area_weights, rows_of
from dmvc_torch.sphere.runs import Runs, serve

SWEEP_TOLERANCE = 0.7  # the codec's and the training's `haste`: several times faster than 0, for about 0.02 dB
_SHORTLIST = 96
_DISTURBANCE = 0.12  # by this share, the stronger atoms of a sweep may change an atom's coefficient
_TILT = 1e-9  # far above float64's rounding, so that every machine breaks a tie the same way


@dataclass(frozen=True)
class Expansion:
    """Pictures as sums of atoms, in the order found. Where a pursuit ended early, the coefficients are 0."""

    number: Tensor  # [..., count], in the dictionary
    atoms: Atoms  # [..., count]
    coefficients: Tensor  # [..., channels, count]
    residual: Tensor  # [..., channels, rows, 2 * rows]


@any_float
def matching_pursuit(
    pictures: Tensor, dictionary: Dictionary, count: int, *, haste: float = 0.0, mask: Tensor | None = None
) -> Expansion:
    """Expand panoramas into atoms, greedily. The channels of a picture share their atoms.

    Args:
        pictures: Float [..., channels, rows, 2 * rows].
        dictionary: The atoms to choose from.
        count: The number of atoms for each picture.
        haste: With 0, each sweep over the dictionary yields its best atom. With up to 1, it also yields those that lie
            apart from that one and have at least 1 - haste of its energy.
        mask: True where the sphere is seen, [rows, 2 * rows] or [..., 1, rows, 2 * rows].

    Returns:
        The atoms, their coefficients and the residual, differentiable in the pictures and the scales.

    Raises:
        DmvcError: If the pictures have another shape or are not finite, or count or haste is out of range.

    Example:
        >>> import torch
        >>> from dmvc_torch import sphere
        >>> picture = torch.randn(1, 16, 32)
        >>> found = sphere.matching_pursuit(picture, sphere.Dictionary.uniform(), count=3)
        >>> found.coefficients.shape
        torch.Size([1, 3])
    """
    require_pursuit(pictures, count, haste)
    return pursue(pictures, dictionary, Correlator(dictionary.to(pictures), rows_of(pictures)), count, haste, mask)


def require_pursuit(pictures: Tensor, count: int, haste: float) -> None:
    rows_of(pictures)
    if pictures.dim() < 3 or not pictures.isfinite().all():
        raise DmvcError("a pursuit takes pictures [..., channels, rows, 2 * rows] without NaN or infinity")
    if count < 0 or not 0 <= haste <= 1:
        raise DmvcError(f"a pursuit takes a count from 0 up and a haste from 0 to 1, not {count} and {haste}")


def pursue(
    pictures: Tensor,
    dictionary: Dictionary,
    correlator: Correlator,
    count: int,
    tolerance: float,
    mask: Tensor | None = None,
    floor: Tensor | float = 0.0,
) -> Expansion:
    """As `matching_pursuit`, with a correlator at hand. It ends when no coefficient is above `floor` [batch, 1]."""
    state = Pursuit(pictures, dictionary, correlator, count, mask)
    while state.is_open():
        gain, number = strongest(energy_of(state.sweep()), _SHORTLIST if tolerance else 1)
        wanted = (gain >= (1 - tolerance) * gain[:, :1]) & (gain > floor**2)
        offer = state.offer(number[:, : max(1, int(wanted.sum(1).max()))])
        if not state.take(offer, wanted[:, : offer.number.shape[1]] & offer.undisturbed()):
            break
    return state.expansion()


def energy_of(products: Tensor) -> Tensor:
    """Sum the squares of [batch, channels, ...] over the channels, in the memory of the first."""
    energy = products[:, 0].square_()
    for channel in products.unbind(1)[1:]:
        energy.addcmul_(channel, channel)
    return energy


def strongest(gain: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest local maxima of gains [batch, forms, rows, rows], and their atoms' numbers: [batch, count] each."""
    positions = gain[0, 0].numel()
    best = gain.amax(1)
    best = best * (1 - _TILT * torch.arange(positions, dtype=gain.dtype, device=gain.device).view_as(best[0]))
    around = largest_nearby(best, rows=1)
    peak, position = (best * (best >= around)).flatten(1).topk(min(count, positions))
    forms = gain.flatten(2).gather(2, position[:, None].expand(-1, gain.shape[1], -1))
    form = (forms * (1 - _TILT * torch.arange(gain.shape[1], dtype=gain.dtype, device=gain.device)[:, None])).argmax(1)
    return peak, form * positions + position


def largest_nearby(values: Tensor, rows: int) -> Tensor:
    """Of maps over the atoms' positions [batch, R, R]: the maximum within so many rows and one place, with no seam."""
    wrapped = torch.cat([values[..., -1:], values, values[..., :1]], dim=-1)
    return functional.max_pool2d(wrapped, (2 * rows + 1, 3), 1, (rows, 0))


@dataclass(frozen=True)
class Offer:
    """Atoms that a sweep may take, the best first."""

    number: Tensor  # [batch, atoms]
    synthesise: Callable[[Tensor], Tensor]  # from coefficients like those below to their pictures
    coefficients: Tensor  # [batch, channels, atoms]
    gram: Tensor  # [batch, atoms, atoms]

    def undisturbed(self) -> Tensor:
        """[batch, atoms]: whether taking all the better ones would leave an atom nearly as it is."""
        size = self.coefficients.detach().norm(dim=1)
        return (self.gram.abs().tril(-1) @ size[..., None])[..., 0] <= _DISTURBANCE * size


class Pursuit:
    """The residuals of a batch of pictures, and the atoms taken from them."""

    def __init__(
        self, pictures: Tensor, dictionary: Dictionary, correlator: Correlator, count: int, mask: Tensor | None
    ) -> None:
        self.dictionary, self.rows = dictionary.to(pictures), correlator.rows
        self._correlator, self._count, self._batch = correlator, count, pictures.shape[:-3]
        seen = None if mask is None else mask.to(pictures).expand_as(pictures[..., :1, :, :])
        self._seen = None if seen is None else seen.reshape(-1, 1, 2 * self.rows**2)
        self._area = area_weights(self.rows, pictures).expand(-1, 2 * self.rows).flatten()
        self._residual = (pictures if seen is None else pictures * seen).reshape(-1, *pictures.shape[-3:])
        size, channels = self._residual.shape[:2]
        self._taken = torch.zeros(size, 1, dtype=torch.long, device=pictures.device)
        self._number = self._taken.new_zeros(size, count + 1)  # the last slot takes what is not wanted
        self._coefficients = pictures.new_zeros(size, channels, count + 1)

    def is_open(self) -> bool:
        return bool((self._taken < self._count).any())

    def sweep(self) -> Tensor:
        """The residuals' products with all atoms, [batch, channels, forms, rows, rows]."""
        return self._correlator(self._residual.detach())

    def offer(self, number: Tensor) -> Offer:
        atoms = self.dictionary.atoms(number.flatten(), self.rows)
        if serve(atoms, self._residual):
            return self._compiled_offer(number, atoms.apply(lambda values: values.view(number.shape)))
        pictures = Footprints(atoms, self.rows).dense().view(*number.shape, -1)
        pictures = pictures if self._seen is None else pictures * self._seen
        weighted = pictures * self._area
        coefficients = self._residual.flatten(2) @ weighted.mT
        return Offer(number, lambda weights: weights @ pictures, coefficients, weighted @ pictures.mT)

    def _compiled_offer(self, number: Tensor, atoms: Atoms) -> Offer:
        runs = [Runs(atoms[n], self.rows, None if self._seen is None else self._seen[n]) for n in range(len(number))]

        def synthesise(weights: Tensor) -> Tensor:
            return torch.stack([each.synthesise(own) for each, own in zip(runs, weights, strict=True)])

        coefficients = [each.analyse(own) for each, own in zip(runs, self._residual, strict=True)]
        return Offer(number, synthesise, torch.stack(coefficients), torch.stack([each.gram() for each in runs]))

    def take(self, offer: Offer, wanted: Tensor) -> bool:
        """Subtract the wanted atoms [batch, atoms], each as if after the ones before it. Returns whether any was."""
        slot = self._taken + wanted.cumsum(1) - 1
        wanted = wanted & (slot < self._count)
        slot = torch.where(wanted, slot, self._count)
        earlier = (offer.gram * (wanted[:, None] & wanted[..., None])).tril(-1)
        products = (offer.coefficients * wanted[:, None]).mT
        coefficients = torch.linalg.solve_triangular(earlier, products, upper=False, unitriangular=True).mT
        self._residual = self._residual - offer.synthesise(coefficients).view_as(self._residual)
        self._number = self._number.scatter(1, slot, offer.number)
        self._coefficients = self._coefficients.scatter_add(2, slot[:, None].expand_as(coefficients), coefficients)
        self._taken = self._taken + wanted.sum(1, keepdim=True)
        return bool(wanted.any())

    def expansion(self) -> Expansion:
        number = self._number[:, :-1].reshape(*self._batch, self._count)
        coefficients = self._coefficients[..., :-1].reshape(*self._batch, self._residual.shape[1], self._count)
        residual = self._residual.view(*self._batch, *self._residual.shape[1:])
        return Expansion(number, self.dictionary.atoms(number, self.rows), coefficients, residual)
