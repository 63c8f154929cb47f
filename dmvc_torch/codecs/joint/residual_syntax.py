"""The residual's DCT indices, band by band for all blocks at once. Written once, for writing and for reading.

Each index is coded under the counts of those that were expected to be as large. That expectation is a weighted sum of
whole numbers, so every machine forms the same. Streams depend on all constants here.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.transform.dct import BAND_ORDER, BANDS, BLOCK

Numbers = NDArray[np.int64]

_LARGE = 12  # sizes from here on share one symbol, and the rest follows
_MOST_SIZE = 2**12
_GROUPS = (0, 1, 1, 2, 2, 3, 3, 3, *[4] * 7)  # by diagonal
# By group, in 65536ths of an index, for each of `_evidence`. Fitted on the training scenes by Poisson regression.
_WEIGHTS = np.array(
    [
        [2261, 0, 0, 0, 9449, 4050, 0],
        [3, 2103, 258, 52, 4498, 68, 9829],
        [0, 6910, 189, 4, 1886, 3, 38],
        [0, 7065, 148, 2, 1733, 14, 8],
        [0, 6232, 158, 7, 1093, 4, 4],
    ]
)
_EDGES = np.array([(2 + n % 2) << (4 + n // 2) for n in range(30)])  # between the classes of expectation
_TRUST, _STEP = 2**16, 2**11  # the first counts' sum, and what a symbol adds
_FIRST_CHUNK = 32  # symbols that are coded between updates, at first


def code_indices(coder: RangeCoder, given: Numbers | None, texture: Numbers, intra: NDArray[np.bool_]) -> Numbers:
    """Indices [planes, 64, rows, columns]. texture: of each block's prediction, and intra: [planes, rows, columns]."""
    indices = np.zeros((len(intra), BANDS, *intra.shape[1:]), np.int64)
    _code_means(coder, None if given is None else given[:, 0], indices[:, 0], intra)
    used = None if given is None else int(given.nonzero()[1].max(initial=-1)) + 1
    counts, seen = _first_counts(), [0] * len(_WEIGHTS)
    for band, chosen, evidence in _evidence(indices, texture, intra, coder.uniform(used, BANDS + 1)):
        group = _GROUPS[sum(divmod(BAND_ORDER[band], BLOCK))]
        classes, table = np.searchsorted(_EDGES, _WEIGHTS[group] @ evidence), counts[group]
        values = None if given is None else given[:, band][chosen]
        sizes, start = np.empty(len(classes), np.int64), 0
        while start < len(sizes):
            part = slice(start, start := start + max(_FIRST_CHUNK, seen[group]))
            symbols = None if values is None else np.minimum(np.abs(values[part]), _LARGE)
            sizes[part] = coder.symbols(symbols, table, classes[part])
            table += _STEP * np.bincount(classes[part] * (_LARGE + 1) + sizes[part], minlength=table.size).reshape(
                table.shape
            )
            seen[group] += len(sizes[part])
        for place in np.flatnonzero(sizes == _LARGE):
            sizes[place] += coder.number(None if values is None else abs(int(values[place])) - _LARGE, "large")
        negative = coder.flags(None if values is None else values[sizes > 0] < 0, int(np.count_nonzero(sizes)))
        sizes[sizes > 0] *= 1 - 2 * negative
        indices[:, band][chosen] = sizes
    return indices


def _evidence(
    indices: Numbers, texture: Numbers, intra: NDArray[np.bool_], bands: int
) -> Iterator[tuple[int, NDArray[np.bool_], Numbers]]:
    """For each band, and each colour of a chessboard: its blocks, and what is known around them, [7, blocks].

    The caller fills in those indices before it asks for more.
    """
    _, rows, columns = intra.shape
    black = np.broadcast_to((np.arange(rows)[:, None] + np.arange(columns)) % 2 == 0, intra.shape)
    sizes: dict[int, Numbers] = {}  # by place in the 8x8 table
    activity, nothing, one = np.zeros_like(texture), np.zeros_like(texture), np.ones_like(texture)

    def known(band: int) -> Numbers:
        return np.minimum(np.abs(indices[:, band]), _MOST_SIZE) * (band > 0 or ~intra)

    for band, place in enumerate(BAND_ORDER[:bands]):
        lower = [sizes[place - step] for step, exists in ((1, place % BLOCK), (BLOCK, place >= BLOCK)) if exists]
        below, around = sum(lower, nothing) * (3 - len(lower)), _around(activity)
        for colour in (black, ~black):
            chosen = colour if band else colour & ~intra
            beside = 2 * below if colour is black else _around(known(band))
            yield band, chosen, np.stack([one, below, activity, around, beside, texture, intra])[:, chosen]
        sizes[place] = known(band)
        activity = activity - (activity + 7 >> 3) + 16 * sizes[place]


def _around(grid: Numbers) -> Numbers:
    total = np.zeros_like(grid)
    total[:, 1:] += grid[:, :-1]
    total[:, :-1] += grid[:, 1:]
    total[:, :, 1:] += grid[:, :, :-1]
    total[:, :, :-1] += grid[:, :, 1:]
    return total


def _first_counts() -> Numbers:
    """[groups, classes, sizes]: geometric, with about the mean that each class expects."""
    means, counts = np.array([12, *(_EDGES * 6 // 5)]), []
    rest = np.full(len(means), _TRUST)
    for _ in range(_LARGE):
        counts.append(rest - (rest := rest * means // (means + 2**16)))
    return np.tile(np.stack([*counts, rest], 1) + 1, (len(_WEIGHTS), 1, 1))


def _code_means(coder: RangeCoder, given: Numbers | None, means: Numbers, intra: NDArray[np.bool_]) -> None:
    """An intra block's DC is the picture's own, so as in JPEG it is coded as a difference."""
    last = 0
    for plane, row, column in np.argwhere(intra).tolist():
        near = [
            int(means[plane, y, x])
            for y, x in ((row, column - 1), (row - 1, column))
            if min(y, x) >= 0 and intra[plane, y, x]
        ]
        predicted = sum(near) // len(near) if near else last
        difference = coder.signed(
            None if given is None else int(given[plane, row, column]) - predicted, ("mean", bool(near))
        )
        last = means[plane, row, column] = predicted + difference
