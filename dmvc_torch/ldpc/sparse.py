"""Encoding on a CPU, as a camera does. It gives what the tensor path of `LDPCA.encode` gives, several times faster.

Few bits of a picture are set, so only those are visited. The rest works on eight bytes at a time.
"""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.construction import Groups
from dmvc_torch.ldpc.generator import reversed_order

_ONE, _EVERY_BYTE, _TO_LAST_BYTE = np.uint8(1), np.uint64(0x0101010101010101), np.uint64(56)
_WORD_BITS = 24  # of a key that sorts the set bits of all words by their degree
_BYTE_ORDER = tuple(reversed_order(8).tolist())


class SparseEncoder:
    """Computes parity from the tables of an `LDPCA`, visiting only the bits that are set."""

    def __init__(
        self, word_order: NDArray[np.int32], groups: Groups, checks: NDArray[np.int32], cuts: NDArray[np.int32]
    ) -> None:
        self._length, self._place = len(cuts), word_order
        # A row per bit, and checks one place late, so that the cuts are in `reversed_order`.
        parts = np.split(checks + 1, np.cumsum([degree * count for degree, count in groups])[:-1])
        self._tables = [part.reshape(group).T.copy() for part, group in zip(parts, groups, strict=True)]
        # That order takes the same byte of every eight, in one order, before it goes on to another byte.
        self._order = (cuts[: -(-self._length // 8)].astype(np.intp) + 1) % self._length // 8
        self._firsts = np.cumsum([0, *(count for _, count in groups)], dtype=np.int32)
        # The last eight may be short, and its missing bytes are left out.
        last, in_last = int(self._order.argmax()), self._length - 8 * (len(self._order) - 1)
        cuts_of = ([slice(None)] if byte < in_last else [slice(last), slice(last + 1, None)] for byte in _BYTE_ORDER)
        self._pieces = [(cut, byte) for byte, each in zip(_BYTE_ORDER, cuts_of, strict=True) for cut in each]

    def encode(self, bits: NDArray[np.bool_]) -> NDArray[np.uint8]:
        """The parity of words [words, n], in transmission order."""
        word, position = np.divmod(bits.ravel().nonzero()[0], self._length)
        keys = self._place.take(position).astype(np.intp) << _WORD_BITS | word
        keys.sort()
        places, counts = keys >> _WORD_BITS, np.zeros((len(bits), self._length // 8 * 8 + 8), np.uint8)
        starts, ends = (keys & 2**_WORD_BITS - 1) * counts.shape[1], places.searchsorted(self._firsts).tolist()
        for table, first, part in zip(self._tables, self._firsts, map(slice, ends, ends[1:]), strict=False):
            checks = np.add(table.take(places[part] - first, 0).T, starts[part], order="C")
            np.add.at(counts.ravel(), checks.ravel(), _ONE)

        eights = counts.view("<u8")
        eights &= _EVERY_BYTE
        eights *= _EVERY_BYTE  # sums the lower bytes into each
        eights[:, 1:] ^= np.bitwise_xor.accumulate(eights[:, :-1] >> _TO_LAST_BYTE, 1) * _EVERY_BYTE
        eights &= _EVERY_BYTE
        counts[:, 0] = counts[:, self._length]

        columns = eights.take(self._order, 1).view(np.uint8).reshape(len(bits), -1, 8)
        return np.concatenate([columns[:, cut, byte] for cut, byte in self._pieces], 1)
