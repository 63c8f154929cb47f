"""The compiled version of `Footprints`: each atom as runs of pixels along the rows. It has no gradients."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.sphere.atoms import ANTIPODE, Atoms
from dmvc_torch.sphere.footprints import Footprints, reach_forms
from dmvc_torch.sphere.grid import area_weights, directions
from dmvc_torch.sphere.profiles import REACH


def footprints_of(atoms: Atoms, rows: int, coverage: Tensor | None = None) -> "Footprints | Runs":
    """Choose the faster of the two, for pictures and coefficients that need no gradient."""
    return (Runs if serve(atoms) else Footprints)(atoms, rows, coverage)


def serve(atoms: Atoms, *pictures: Tensor) -> bool:
    """Tell whether `Runs` can stand in for these atoms, with these pictures."""
    own = atoms.polar, atoms.azimuth, atoms.orientation, atoms.across, atoms.along
    return runs_compiled(*own, *pictures, *([] if atoms.tables is None else [atoms.tables]))


class Runs:
    """Atoms [n] on the CPU. The arguments and the methods are those of `Footprints`."""

    def __init__(self, atoms: Atoms, rows: int, coverage: Tensor | None = None) -> None:
        from dmvc_torch.sphere.kernels import runs as kernels

        self.rows, self.count, self._dtype, self._kernels = rows, len(atoms.polar), atoms.polar.dtype, kernels
        projection, spans = atoms.projection().double(), _spans(atoms, rows)
        (rays, area), widths = _grid(rows), np.diff(spans).clip(0)
        self._area = area.repeat(2 * rows)
        runs, self._values = np.empty((2 * np.count_nonzero(widths), 4), np.int64), np.zeros(widths.sum())
        count = kernels.evaluate(
            _array(projection),
            _array(reach_forms(projection)[1]),
            atoms.kind.long().contiguous().numpy(),
            np.empty((0, 0, 0)) if atoms.tables is None else _array(atoms.tables),
            spans,
            rays,
            area,
            REACH,
            ANTIPODE,
            runs,
            self._values,
        )
        self._runs = runs[:count]
        if coverage is not None and not (coverage == 1).all():
            kernels.cover(self._runs, self._values, _array(coverage.flatten()))

    def analyse(self, pictures: Tensor) -> Tensor:
        flat = _array(pictures.reshape(-1, len(self._area))) * self._area
        self._kernels.analyse(self._runs, self._values, flat, products := np.zeros((len(flat), self.count)))
        return self._tensor(products).view(*pictures.shape[:-2], self.count)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        flat = _array(coefficients.reshape(coefficients.shape[:-1].numel(), self.count))
        self._kernels.synthesise(self._runs, self._values, flat, pictures := np.zeros((len(flat), len(self._area))))
        return self._tensor(pictures).view(*coefficients.shape[:-1], self.rows, 2 * self.rows)

    def gram(self) -> Tensor:
        by_pixel = self._runs[np.argsort(self._runs[:, 1], kind="stable")]
        self._kernels.overlap(by_pixel, self._values, self._area, sums := np.zeros((self.count, self.count)))
        return self._tensor(sums + sums.T - np.diag(sums.diagonal()))

    def energies(self) -> Tensor:
        self._kernels.analyse(self._runs, self._values**2, self._area[None], sums := np.zeros((1, self.count)))
        return self._tensor(sums[0])

    def _tensor(self, values: NDArray[np.float64]) -> Tensor:
        return torch.from_numpy(values).to(self._dtype)


@lru_cache(maxsize=4)
def _grid(rows: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The pixels' directions [3, rows, 2 * rows], and the area of a pixel in each row."""
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    return _array(directions(rows, like).permute(2, 0, 1)), _array(area_weights(rows, like)[:, 0])


def _spans(atoms: Atoms, rows: int) -> NDArray[np.int64]:
    """For each atom and row, the columns [start, stop) of a cap that holds the atom: [n, rows, 2]."""
    own = (atoms.polar, atoms.azimuth, torch.minimum(atoms.across.abs(), atoms.along.abs()))
    polar, azimuth, widest = (_array(each)[:, None] for each in own)
    row = (np.arange(rows) + 0.5) * (np.pi / rows)
    with np.errstate(all="ignore"):  # an atom on a pole divides by 0
        cosine = np.cos(2 * np.arctan(REACH / 2 / widest)) - np.cos(polar) * np.cos(row)
        cosine = np.nan_to_num(cosine / np.abs(np.sin(polar) * np.sin(row)), nan=-1)
    centre = (azimuth / np.pi + 1 + (np.sin(polar) < 0)) % 2 * rows - 0.5
    side = np.arccos(cosine.clip(-1, 1)) * (rows / np.pi)
    start = np.floor(centre - side)
    stop = np.minimum(np.ceil(centre + side) + 1, start + 2 * rows)
    return np.stack([start, np.where(cosine <= 1, stop, start)], axis=-1).astype(np.int64)


def _array(values: Tensor) -> NDArray[Any]:
    return values.detach().double().contiguous().numpy()
