"""Which cameras of a rig see nearly the same. It is found in integers, so that every machine finds the same order."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from PIL import Image

from dmvc_torch.media.pixels import Pixels, to_pillow

THUMBNAIL = (24, 18)  # columns and rows
_REACH, _CONTRAST = (6, 4), 256
_PER_SHIFT = 4  # added to a mean difference, for each sample of shift


class Neighbours:
    """The distances between pictures: the mean difference of their normalised thumbnails, at the best shift."""

    def __init__(self, pictures: Sequence[Pixels | None]) -> None:
        thumbnails, self._distance = [_thumbnail(each) for each in pictures], {}
        for (a, first), (b, second) in itertools.combinations(enumerate(thumbnails), 2):
            self._distance[a, b] = self._distance[b, a] = _distance(first, second)
        self._count = len(pictures)

    def nearest(self, camera: int, among: Iterable[int], most: int) -> list[int]:
        return sorted(set(among) - {camera}, key=lambda other: (self._distance[camera, other], other))[:most]

    def order(self) -> list[int]:
        """List the cameras from the first, so that each is the nearest to any before it, as in Prim's algorithm."""
        order = [0]
        while rest := [each for each in range(self._count) if each not in order]:
            order.append(min(rest, key=lambda camera: min(self._distance[camera, each] for each in order)))
        return order


def _thumbnail(picture: Pixels | None) -> np.ndarray:
    if picture is None:
        return np.zeros(THUMBNAIL[::-1], np.int64)
    small = np.array(to_pillow(picture).convert("L").resize(THUMBNAIL, Image.Resampling.BOX), np.int64)
    centred = small * small.size - small.sum()
    return centred * (_CONTRAST * small.size) // (np.abs(centred).sum() + 1)


def _distance(first: np.ndarray, second: np.ndarray) -> int:
    found, (height, width) = [], first.shape
    for x, y in itertools.product(*(range(-reach, reach + 1) for reach in _REACH)):
        own, theirs = (
            each[max(0, sign * y) : height + min(0, sign * y), max(0, sign * x) : width + min(0, sign * x)]
            for each, sign in ((first, 1), (second, -1))
        )
        found.append(int(np.abs(own - theirs).sum()) // own.size + _PER_SHIFT * (abs(x) + abs(y)))
    return min(found)
