"""The inner products of a picture with every atom of a dictionary, by FFT along the longitude.

Atoms of one row differ by a turn about the axis, so their products are a circular correlation. Two mirrors shrink the
table of spectra to a quarter: the one through an atom's meridian, and the equator. Each maps the orientation k to -k.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.sphere.atoms import REACH, Atoms, profile
from dmvc_torch.sphere.dictionary import ORIENTATIONS, Dictionary
from dmvc_torch.sphere.grid import area_weights, pixel_angles, rows_of, to_direction

_BLOCK = 8  # rows of positions that share one window on the picture
_NEGLIGIBLE = 2e-4  # of a block's largest value: frequencies with no more than this are left out
_EVEN = ORIENTATIONS // 2 + 1  # orientations that are rendered; the others are their mirror images


@dataclass(frozen=True)
class _Block:
    """One scale at some rows of positions. An edge has 9 real parts and 7 imaginary ones, and a Gaussian one part."""

    first_part: int
    positions: slice
    window: slice  # rows of the picture
    table: Tensor  # [frequencies, rows of the window, positions * parts]


class Correlator:
    """A dictionary, prepared for pictures of `rows` with the dtype and device of its scales."""

    def __init__(self, dictionary: Dictionary, rows: int) -> None:
        self.dictionary, self.rows = Dictionary(dictionary.scales.detach(), dictionary.gaussians), rows
        self._north = (rows + 1) // 2
        scales = [(first, _EVEN) for first in range(0, dictionary.edge_forms, ORIENTATIONS)]
        scales += [(first, 1) for first in range(dictionary.edge_forms, dictionary.forms)]
        self._blocks = [
            self._block(first, count, slice(top, min(top + _BLOCK, self._north)))
            for first, count in scales
            for top in range(0, self._north, _BLOCK)
        ]

    def __call__(self, pictures: Tensor) -> Tensor:
        """Pictures [..., rows, 2 * rows] to their products with all atoms, [..., forms, rows, rows]."""
        rows, north, edges = rows_of(pictures), self._north, self.dictionary.edge_forms
        flat = pictures.reshape(-1, rows, 2 * rows)
        spectrum = torch.view_as_real(torch.fft.rfft(torch.cat([flat, flat.flip(-2)])))
        spectrum = spectrum.permute(2, 0, 3, 1).flatten(1, 2).contiguous()  # [frequencies, pictures * 2, rows]
        # Positions lie on every second column, which folds the upper half of the spectrum onto the lower.
        half = rows // 2 + 1
        folded = flat.new_zeros(2 * len(flat), self.dictionary.forms, north, half, 2)
        for block in self._blocks:
            product = torch.bmm(spectrum[: len(block.table), :, block.window], block.table)
            product = product.view(
                len(product), -1, 2, block.positions.stop - block.positions.start, self._parts(block)
            )
            parts = product.shape[-1]
            lower = product[:half]
            if len(product) > rows - half + 1:
                upper = product[rows - half + 1 :].flip(0)
                upper[:, :, 1].neg_()
                upper[..., _EVEN:].neg_()
                lower = torch.cat([lower[: half - len(upper)], lower[half - len(upper) :] + upper])
            target = folded[:, block.first_part : block.first_part + parts, block.positions, : len(lower)]
            target.copy_(lower.permute(1, 4, 3, 0, 2))
        spectra = torch.view_as_complex(folded)
        spectra[:, :edges].unflatten(1, (-1, ORIENTATIONS))[:, :, _EVEN:].mul_(-1j)
        halves = torch.fft.irfft(spectra, rows).unflatten(0, (2, -1))
        products = torch.cat([halves[0], halves[1, :, :, : rows - north].flip(-2)], dim=-2)
        by_scale = products[:, :edges].unflatten(1, (-1, ORIENTATIONS))
        even, odd = by_scale[:, :, 1 : _EVEN - 1], by_scale[:, :, _EVEN:].clone()
        odd[..., north:, :].neg_()
        by_scale[:, :, _EVEN:] = (even - odd).flip(2)
        even += odd
        return products.view(*pictures.shape[:-2], -1, rows, rows)

    def _parts(self, block: _Block) -> int:
        return ORIENTATIONS if block.first_part < self.dictionary.edge_forms else 1

    def _block(self, first: int, count: int, positions: slice) -> _Block:
        rows, device = self.rows, self.dictionary.scales.device
        row = torch.arange(positions.start, positions.stop, device=device)[:, None]
        atoms = self.dictionary.atoms(((first + torch.arange(count, device=device)) * rows + row) * rows, rows)
        widest, finest = sorted((float(atoms.across[0, 0]), float(atoms.along[0, 0])))
        radius = 2 * math.atan(REACH / 2 / widest)
        reach = int(radius * rows / math.pi)
        window = slice(max(positions.start - reach, 0), min(positions.stop + reach, rows))
        nearest = (positions.start + 0.5) * math.pi / rows
        side = math.asin(math.sin(radius) / math.sin(nearest)) if radius < nearest else math.pi
        # A smooth atom needs fewer samples along a row than the picture has. Guess how many, and check.
        samples = 16 * math.ceil(finest * math.sin(min(window.stop * math.pi / rows, math.pi / 2)) + 1)
        while True:
            parts = _spectra(atoms, rows, window, side, min(samples, 2 * rows))
            size = parts.abs().amax((0, 1))
            kept = int((size > _NEGLIGIBLE * size.max()).nonzero().max()) + 1
            if kept < samples // 2 or samples >= 2 * rows:
                return _Block(first, positions, window, parts[..., :kept].permute(2, 1, 0).contiguous())
            samples *= 2


def _spectra(atoms: Atoms, rows: int, window: slice, side: float, samples: int) -> Tensor:
    """Of atoms [positions, orientations] on column 0, which reach `side` radians of azimuth to either side.

    Returns [positions * parts, rows of the window, frequencies], weighted by area.
    """
    like, reach = atoms.polar, int(side / math.tau * samples) + 1
    columns = torch.arange(max(-reach, -samples // 2), min(reach + 1, samples // 2), device=like.device)
    row = torch.arange(window.start, window.stop, device=like.device)[:, None]
    rays = to_direction(*pixel_angles(row.to(like), columns.to(like) * (2 * rows / samples), rows))
    local = atoms.projection().permute(2, 0, 1, 3) @ rays.view(-1, 3).T
    values = profile(local[0], local[1], local[2], atoms.gaussian[..., None]).unflatten(-1, rays.shape[:2])
    area = area_weights(rows, like)[window] * (2 * rows / samples)
    energy = (values.square().sum(-1, keepdim=True) * area).sum(-2, keepdim=True)
    values *= area / 2 * energy.rsqrt()  # the 1/2 is for the folding
    spectrum = torch.fft.rfft(values.new_zeros(*values.shape[:-1], samples).index_copy_(-1, columns % samples, values))
    return torch.cat([spectrum.real, spectrum.imag[:, 1:-1]], dim=1).flatten(0, 1)
