"""Where the edges of an LDPC-accumulate code go, and the order in which its parity is sent."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.generator import permutation, spread_order
from dmvc_torch.ldpc.graph import Groups

_SHARE_RESOLUTION = 2**20  # shares become integers first, so that no graph depends on floating-point sums


def count_bits_by_degree(length: int, degrees: Mapping[int, float]) -> Groups:
    """Turn shares of bit nodes into (degree, count) pairs whose counts sum to the length."""
    if not degrees or any(not isinstance(d, int) or d < 1 or not share >= 0 for d, share in degrees.items()):
        raise DmvcError(f"degrees must map whole degrees of 1 or more to shares of 0 or more, not {dict(degrees)}")
    if not math.isclose(sum(degrees.values()), 1, abs_tol=0.01):
        raise DmvcError(f"the shares of the degrees must sum to 1, not {sum(degrees.values()):g}")
    ordered = sorted(degrees)
    running = np.cumsum([round(degrees[degree] * _SHARE_RESOLUTION) for degree in ordered])
    counts = np.diff(running * length // running[-1], prepend=0)
    return tuple((degree, int(count)) for degree, count in zip(ordered, counts, strict=True) if count)


def place_edges(length: int, groups: Groups, seed: int) -> NDArray[np.int64]:
    """The full-rate check of every edge, in the edge order of a `Graph`.

    Lower rates merge neighbouring checks. A bit of degree d has one edge in each d-th of the checks, so merging
    almost never joins two edges of one bit. Two bits of degree 2 with the same two checks would be a codeword of
    weight 2, so their second edges are spread evenly rather than drawn at random.
    """
    rows = []
    for degree, count in groups:
        for edge in range(degree):
            if edge == 0:
                slots = np.arange(count)
            elif degree == 2:
                slots = spread_order(count, seed)
            else:
                slots = permutation(count, seed, degree, edge)
            rows.append((2 * (edge * count + slots) + 1) * length // (2 * degree * count))
    return np.concatenate(rows)


def transmission_order(length: int) -> NDArray[np.int64]:
    """For each parity bit, the last full-rate check that it accumulates. Each one halves a longest merged check."""
    return (spread_order(length) - 1) % length
