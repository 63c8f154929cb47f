"""The inner products of a picture with every atom of a dictionary, by Fourier series along the longitude.

Atoms of one row differ by a turn about the axis, so their products are a circular correlation. Two mirrors shrink the
table of spectra to a quarter: the one through an atom's meridian, and the equator. Each maps the orientation k to -k.
"""

from dataclasses import dataclass
from functools import partial
from threading import Event

import torch
from torch import Tensor

from dmvc_torch.ldpc.engine import run_jobs, runs_compiled
from dmvc_torch.sphere.dictionary import ORIENTATIONS, Dictionary
from dmvc_torch.sphere.grid import rows_of
from dmvc_torch.sphere.spectra import spectra

_BLOCK = 8  # rows of positions that share one window on the picture, and one vector of the kernel
_ROWS_TO_BUILD, _ROWS_TO_SWEEP = 64, 96  # in threads; for fewer, starting them costs more than they save


@dataclass(frozen=True)
class _Block:
    """One shape at some rows of positions."""

    first: int  # of its forms
    source: Tensor  # [forms]: the orientation in the table that each one is, or mirrors
    signs: Tensor  # [cosines and sines, hemispheres, forms]
    positions: slice
    window: slice  # rows of the picture
    table: Tensor  # see `spectra`


class Correlator:
    """A dictionary, prepared for pictures of `rows` with the dtype and device of its scales."""

    def __init__(self, dictionary: Dictionary, rows: int) -> None:
        self.dictionary, self.rows = dictionary.detach(), rows
        shapes = [(n * ORIENTATIONS, ORIENTATIONS, odd) for n, odd in enumerate(dictionary.odd())]
        shapes += [(form, 1, False) for form in range(dictionary.edge_forms, dictionary.forms)]
        in_threads = rows >= _ROWS_TO_BUILD and runs_compiled(self.dictionary.scales)
        self._shapes = run_jobs([partial(self._blocks, *shape) for shape in shapes], in_threads)

    def __call__(self, pictures: Tensor) -> Tensor:
        """Pictures [..., rows, 2 * rows] to their products with all atoms, [..., forms, rows, rows]."""
        rows = rows_of(pictures)
        flat = pictures.reshape(-1, 1, rows, 2 * rows)
        # Positions lie on every second column, which folds the upper half of the spectrum onto the lower.
        spectrum = torch.view_as_real(torch.fft.rfft(torch.cat([flat, flat.flip(-2)], dim=1) / 2))
        spectrum = spectrum.permute(3, 0, 1, 4, 2).flatten(2, 3).contiguous()
        folded = flat.new_zeros(len(flat), self.dictionary.forms, rows, rows // 2 + 1, 2)
        compiled = runs_compiled(flat)
        add = partial(_add_compiled if compiled else _add, spectrum, folded)
        run_jobs([partial(add, blocks) for blocks in self._shapes], compiled and rows >= _ROWS_TO_SWEEP)
        return torch.fft.irfft(torch.view_as_complex(folded), rows).view(*pictures.shape[:-2], -1, rows, rows)

    def _blocks(self, first: int, count: int, odd: bool, _: Event) -> list[_Block]:
        """Prepare the shape with these forms, for the northern positions."""
        like, rows, north = self.dictionary.scales, self.rows, (self.rows + 1) // 2
        forms = first + torch.arange(count // 2 + 1, device=like.device)[:, None]
        row = torch.arange(north + _BLOCK, device=like.device).clamp(max=north - 1)  # it fills the last block
        atoms, mirrors = self.dictionary.atoms((forms * rows + row) * rows, rows), _mirrors(count, odd, like)
        blocks = []
        for top in range(0, north, _BLOCK):
            positions = slice(top, min(top + _BLOCK, north))
            blocks.append(_Block(first, *mirrors, positions, *spectra(atoms[:, top : top + _BLOCK], positions, rows)))
        return blocks


def _mirrors(count: int, odd: bool, like: Tensor) -> tuple[Tensor, Tensor]:
    """A mirror negates the sines. It negates an odd shape as a whole, which it leaves half a turn from its form."""
    turn = torch.arange(count, device=like.device)
    negated = (turn > count // 2) ^ torch.tensor([[False], [True]], device=like.device)
    mirror = 1 - 2 * negated.to(like)
    whole = mirror if odd else torch.ones_like(mirror)
    return torch.minimum(turn, count - turn), torch.stack([whole, whole * mirror])


def _add(spectrum: Tensor, folded: Tensor, blocks: list[_Block], _: Event) -> None:
    for block in blocks:
        _add_block(block, spectrum, folded)


def _add_block(block: _Block, spectrum: Tensor, folded: Tensor) -> None:
    """spectrum: [frequencies, pictures, hemispheres * 2, rows]. folded: [pictures, forms, rows, frequencies, 2]."""
    pictures, _, rows, half, _ = folded.shape
    top, bottom, frequencies = block.positions.start, block.positions.stop, block.table.shape[1]
    sums = spectrum[:frequencies, :, :, block.window].flatten(1, 2) @ block.table
    sums = sums.view(2, frequencies, pictures, 2, 2, -1, _BLOCK)[..., : bottom - top]
    sums = sums.permute(0, 3, 2, 5, 6, 1, 4).contiguous()
    even, uneven = torch.view_as_complex(sums)[:, :, :, block.source] * block.signs[:, :, None, :, None, None]
    terms = torch.add(even, uneven, alpha=1j)
    upper = terms[..., rows - half + 1 :].flip(-1).conj()
    terms[..., half - upper.shape[-1] : half] += upper
    north, south = torch.view_as_real(terms[..., :half])
    own = folded[:, block.first : block.first + len(block.source), :, :frequencies]
    own[:, :, rows - bottom : rows - top] = south.flip(2)
    own[:, :, top:bottom] = north


def _add_compiled(spectrum: Tensor, folded: Tensor, blocks: list[_Block], _: Event) -> None:
    from dmvc_torch.sphere.kernels.correlation import add_block

    series, source, signs, out = (
        each.detach().numpy() for each in (spectrum, blocks[0].source, blocks[0].signs, folded)
    )
    for block in blocks:
        add_block(
            block.table.numpy(), series, source, signs, block.first, block.positions.start, block.window.start, out
        )
