"""The parity of a `HashedGraph` in one pass over a word's set bits. `HashedGraph.parity` is its counterpart."""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.compiled.jit import helper, kernel
from dmvc_torch.ldpc.hashed import FRACTION_BITS, PERIOD, HashedGraph

_U32, _U64 = np.uint32, np.uint64


def parity_of(graph: HashedGraph, bits: Bits) -> Bits:
    kinds, first_cuts, shift, (firsts, counts, keys, spans, starts) = graph.tables
    checks, parity = np.zeros(graph.length + 1, np.uint8), np.empty(graph.length, np.uint8)
    _add_edges(bits.view(np.bool_).nonzero()[0], kinds, firsts, counts, keys, spans, starts, shift, checks)
    _accumulate(checks, first_cuts, shift, parity)
    return parity


@helper
def _hash(value: np.uint32) -> np.uint32:
    value = _U32(_U32(value ^ value >> _U32(16)) * _U32(0x85EBCA6B))
    value = _U32(_U32(value ^ value >> _U32(13)) * _U32(0xC2B2AE35))
    return _U32(value ^ value >> _U32(16))


@kernel
def _add_edges(
    numbers: NDArray[np.intp],
    kinds: Bits,
    firsts: NDArray[np.intp],
    counts: NDArray[np.intp],
    keys: NDArray[np.uint32],
    spans: NDArray[np.uint64],
    starts: NDArray[np.uint64],
    shift: int,
    checks: Bits,
) -> None:
    """Flip for each edge the entry after that of its check."""
    thinned = _U64((len(checks) - 1) >> shift << shift << FRACTION_BITS)
    for number in numbers:
        kind, own = kinds[_U32(number) % _U32(PERIOD)], _hash(_U32(number))
        for edge in range(_U32(firsts[kind]), _U32(firsts[kind] + counts[kind])):
            place = (_U64(_hash(_U32(own + keys[edge]))) * spans[edge] >> _U64(16)) + starts[edge]
            within = place >> _U64(shift + FRACTION_BITS - 16) & _U64(0xFFFF)
            lag = (within * (_U64(0x10000) - within) >> _U64(5)) * _U64(11) << _U64(shift) >> _U64(32 - FRACTION_BITS)
            checks[((place - lag if place < thinned else place) >> _U64(FRACTION_BITS)) + _U64(1)] ^= 1


@kernel
def _accumulate(checks: Bits, first_cuts: NDArray[np.int64], shift: int, parity: Bits) -> None:
    """Accumulate the checks, and write them in transmission order."""
    length, total = len(parity), 0
    for place in range(len(checks)):
        total ^= checks[place]
        checks[place] = total
    checks[0], size, done = total, 1 << shift, _U64(len(first_cuts))
    for place in range(len(first_cuts)):
        parity[place] = checks[first_cuts[place] << shift]
    blocks = length >> shift
    for level in range(shift - 1, -1, -1):
        for column in range(1 << level, size, 2 << level):
            for block in range(blocks):
                parity[done + _U64(block)] = checks[_U64((block << shift) + column)]
            done += _U64(blocks)
        for place in range((blocks << shift) + (1 << level), length, 2 << level):
            parity[done] = checks[place]
            done += _U64(1)
