"""Encoding one word on a CPU, as a camera does. It gives what `LDPCA.encode` gives for a batch, several times faster.

Few bits of a picture are set, so only those are visited. The rest works on eight bytes at a time.
"""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.generator import reversed_order
from dmvc_torch.ldpc.graph import Groups

_EVERY_BYTE = np.uint64(0x0101010101010101)
_BYTE_ORDER = tuple(reversed_order(8).tolist())


class SparseEncoder:
    """From the tables of an `LDPCA`."""

    def __init__(
        self, word_order: NDArray[np.int32], groups: Groups, checks: NDArray[np.int64], cuts: NDArray[np.int32]
    ) -> None:
        self._length, self._place = len(cuts), word_order
        # A row per bit, and checks one place late, so that the cuts are in `reversed_order`.
        parts = np.split(checks.astype(np.int32) + 1, np.cumsum([degree * count for degree, count in groups])[:-1])
        self._tables = [part.reshape(group).T.copy() for part, group in zip(parts, groups, strict=True)]
        # That order takes the same byte of every eight, in one order, before it goes on to another byte.
        self._order = (cuts[: -(-self._length // 8)].astype(np.intp) + 1) % self._length // 8
        self._last = int(self._order.argmax())

    def encode(self, bits: NDArray[np.bool_]) -> NDArray[np.uint8]:
        """The parity of bits [n], in transmission order."""
        ones, rows = np.sort(self._place.take(bits.nonzero()[0])), []
        for table in self._tables:
            end = ones.searchsorted(len(table))
            rows.append(table.take(ones[:end], axis=0).ravel())
            ones = ones[end:] - len(table)
        counts = np.zeros(self._length // 8 * 8 + 8, np.uint8)
        np.add.at(counts, np.concatenate(rows, dtype=np.intp), np.uint8(1))

        eights = counts.view("<u8")
        eights &= _EVERY_BYTE
        eights *= _EVERY_BYTE  # sums the lower bytes into each
        eights[1:] ^= np.bitwise_xor.accumulate(eights[:-1] >> np.uint64(56)) * _EVERY_BYTE
        eights &= _EVERY_BYTE
        counts[0] = counts[self._length]

        columns, last = eights.take(self._order).view(np.uint8).reshape(-1, 8).T, self._last
        in_last = self._length - 8 * (len(self._order) - 1)
        parts = [[columns[b]] if b < in_last else [columns[b, :last], columns[b, last + 1 :]] for b in _BYTE_ORDER]
        return np.concatenate([piece for part in parts for piece in part])
