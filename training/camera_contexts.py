"""Fit `WEIGHTS` of codecs/pyramid/neighbourhood.py. Usage: python training/camera_contexts.py DATA/train

A magnitude is taken as geometric, with the weighted sum of its neighbours as its mean. Cameras' files depend on the
weights, so new ones need a new format.
"""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from dmvc_torch.codecs.pyramid.camera_transform import find_indices
from dmvc_torch.codecs.pyramid.layout import BANDS, Layout, step_of
from dmvc_torch.codecs.pyramid.neighbourhood import PHASES, UNIT, Cells, capped, neighbours
from dmvc_torch.transform.lifting import DETAILS

QUALITIES, LEVELS, CROP = (28, 44, 60, 36), range(1, 6), (832, 1024)
ONE_IN = 5, 100  # of the indices that are not 0, and of the others
FLOOR = 2e-4  # the mean with no neighbour


def samples(file: Path, number: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield phases with their rows: a magnitude, its weight, its orientation and its neighbours."""
    picture, rng = Image.open(file).convert("RGB"), np.random.default_rng(number)
    pixels = np.array(picture.reduce(1 + (number % 3 == 0))).transpose(2, 0, 1)[:, : CROP[0], : CROP[1]]
    layout = Layout(pixels.shape[2], pixels.shape[1], True, step_of(QUALITIES[number % len(QUALITIES)]))
    levels = find_indices(pixels, layout).levels[::-1]
    for level in LEVELS:
        cells, own, above = Cells(layout.size(level)), levels[level - 1], levels[level]
        whole = np.zeros((PHASES, BANDS, cells.count), np.int64)
        whole.ravel()[cells.places(own.places, BANDS)] = np.abs(own.values)
        parents = cells.of_parents(above.places, above.values, BANDS)
        for phase, sums in enumerate(neighbours(cells, capped(whole).astype(np.uint16), parents)):
            weights = np.where(whole[phase] > 0, *ONE_IN)
            kept = band, cell = (rng.random(weights.shape) * weights < cells.inside[phase]).nonzero()
            known = (each[band * len(each) // BANDS, cell] for each in sums)
            yield phase, np.stack([whole[phase][kept], weights[kept], band % DETAILS, *known], 1)


def fit(rows: torch.Tensor) -> tuple[list[list[int]], float]:
    """Return the weights, and the kilobytes that they take for these magnitudes."""
    (sizes, weights, orientations), known = rows[:, :3].T, rows[:, 3:]
    logs = torch.full((known.shape[1], DETAILS), -4.0, requires_grad=True)
    optimiser = torch.optim.LBFGS([logs], max_iter=100, line_search_fn="strong_wolfe")

    def kilobytes() -> torch.Tensor:
        optimiser.zero_grad()
        means = (known @ logs.exp()).gather(1, orientations.long()[:, None])[:, 0] + FLOOR
        (loss := weights @ ((sizes + 1) * means.log1p() - sizes * means.log()) / (8000 * math.log(2))).backward()
        return loss

    optimiser.step(kilobytes)
    return (logs.exp() * UNIT).round().int().tolist(), kilobytes().item()


if __name__ == "__main__":
    data = Path(sys.argv[1])
    files = sorted(data.glob("stereo_hd/*/im1.jpg"))[::2] + sorted(data.glob("photos/*"))[::4]
    found = [each for number, file in enumerate(files) for each in samples(file, number)]
    for phase in range(PHASES):
        print(*fit(torch.tensor(np.concatenate([rows for own, rows in found if own == phase])).float()))
