"""Atoms as a sparse matrix: each one at only the pixels that it reaches."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sphere.atoms import Atoms, profile
from dmvc_torch.sphere.grid import area_weights, directions
from dmvc_torch.sphere.profiles import REACH

_CHUNK = 2**20  # pairs of atom and pixel that are tested at once
_BANDS = 16  # of rows; a band meets few of the atoms
_MARGIN = 1e-6  # of the size of its terms, this keeps rounding from putting the antipode inside an atom's reach


class Footprints:
    """Atoms [n] of norm 1 on a grid of `rows`, differentiable in their parameters.

    coverage: [rows, 2 * rows], 0 where the sphere is not seen. The atoms are cut off there, after they are normalised.
    """

    def __init__(self, atoms: Atoms, rows: int, coverage: Tensor | None = None) -> None:
        self.rows, self.count = rows, len(atoms.polar)
        rays = directions(rows, atoms.polar).view(-1, 3).T.contiguous()
        self._area = area_weights(rows, rays).expand(rows, 2 * rows).flatten()
        lifted = functional.pad(rays, (0, 0, 0, 1), value=1.0)
        monomials, size = (lifted[:, None] * lifted).flatten(0, 1), max(1, _CHUNK // rays.shape[1])
        chunks = zip(atoms.projection().split(size), atoms.kind.split(size), strict=True)
        found = (_evaluate(*chunk, atoms.tables, rays, monomials, self._area) for chunk in chunks)
        atom, pixel, values = zip(*found, strict=True)
        self.atom = torch.cat([part + number * size for number, part in enumerate(atom)])
        self.pixel, self.values = torch.cat(pixel), torch.cat(values)
        if coverage is not None:
            self.values = self.values * coverage.flatten()[self.pixel]

    def analyse(self, pictures: Tensor) -> Tensor:
        """The inner products of pictures [..., rows, 2 * rows] with the atoms, [..., n]."""
        table = (pictures.reshape(-1, len(self._area)) * self._area).T.contiguous()
        products = _sum_bags(self.atom, self.count, self.pixel, self.values, table)
        return products.T.reshape(*pictures.shape[:-2], self.count)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The sum of the atoms with the coefficients [..., n], [..., rows, 2 * rows]."""
        table = coefficients.reshape(coefficients.shape[:-1].numel(), self.count)
        if len(table) == 1:  # not worth sorting by pixel
            sums = torch.zeros_like(self._area).index_add(0, self.pixel, self.values * table[0, self.atom])
        else:
            pixel, atom, values = self._by_pixel
            sums = _sum_bags(pixel, len(self._area), atom, values, table.T.contiguous()).T
        return sums.reshape(*coefficients.shape[:-1], self.rows, 2 * self.rows)

    def gram(self) -> Tensor:
        """The atoms' inner products, [n, n]."""
        pixel, atom, values = self._by_pixel
        width = -(-len(self._area) // _BANDS)
        gram = values.new_zeros(self.count, self.count)
        sizes = torch.bincount(pixel // width, minlength=_BANDS).tolist()
        parts = (each.split(sizes) for each in (pixel % width, atom, values * self._area.sqrt()[pixel]))
        for column, owner, value in zip(*parts, strict=True):
            met = torch.bincount(owner, minlength=self.count) > 0
            present = met.nonzero()[:, 0]
            band = values.new_zeros(len(present), width).index_put((met.cumsum(0)[owner] - 1, column), value)
            gram[present[:, None], present] += band @ band.T
        return gram

    def energies(self) -> Tensor:
        """The squared norms [n], which are below 1 where the coverage cuts an atom."""
        return self.values.new_zeros(self.count).index_add(0, self.atom, self.values.square() * self._area[self.pixel])

    def dense(self) -> Tensor:
        """Render each atom on the whole grid, [n, rows, 2 * rows]."""
        pictures = self.values.new_zeros(self.count, len(self._area)).index_put_((self.atom, self.pixel), self.values)
        return pictures.view(self.count, self.rows, 2 * self.rows)

    @cached_property
    def _by_pixel(self) -> tuple[Tensor, Tensor, Tensor]:
        pixel, order = self.pixel.sort(stable=True)
        return pixel, self.atom[order], self.values[order]


def _evaluate(
    projection: Tensor, kind: Tensor, tables: Tensor | None, rays: Tensor, monomials: Tensor, area: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs of atom and pixel with u^2 + v^2 < REACH^2, and the values there.

    That condition is a quadratic form in the ray, so one product with the rays' monomials tests all pairs.
    """
    form, limit = reach_forms(projection)
    atom, pixel = (form.flatten(1) @ monomials < limit[:, None]).nonzero(as_tuple=True)
    atom, pixel = atom.contiguous(), pixel.contiguous()
    ray = [component.index_select(0, pixel) for component in rays]
    x, y, z = (
        (a.index_select(0, atom) * ray[0])
        .addcmul_(b.index_select(0, atom), ray[1])
        .addcmul_(c.index_select(0, atom), ray[2])
        for a, b, c in projection.permute(1, 2, 0).contiguous()
    )
    values = profile(x, y, z, kind.index_select(0, atom), tables)
    energy = values.new_zeros(len(form)).index_add(0, atom, values.square() * area.index_select(0, pixel))
    return atom, pixel, values * energy.clamp(min=1e-30).rsqrt().index_select(0, atom)


def reach_forms(projection: Tensor) -> tuple[Tensor, Tensor]:
    """Quadratic forms [n, 4, 4] in (ray, 1), and the values [n] below which a ray is within an atom's reach."""
    plane = functional.pad(projection.detach()[:, :2], (0, 1))
    height = functional.pad(projection.detach()[:, 2:], (0, 1), value=1.0)
    form = plane.mT @ plane - REACH**2 * height.mT @ height
    return form, -_MARGIN * form.abs().sum((1, 2))


def _sum_bags(bag: Tensor, bags: int, member: Tensor, weight: Tensor, table: Tensor) -> Tensor:
    """A sparse matrix, given by entries sorted by their row (the bag), times a dense table. Returns [bags, width]."""
    if table.shape[1] == 1 or not len(member):
        return table.new_zeros(bags, table.shape[1]).index_add(0, bag, table[member] * weight[:, None])
    starts = torch.searchsorted(bag, torch.arange(bags, device=bag.device))
    return functional.embedding_bag(member, table, starts, mode="sum", per_sample_weights=weight)
