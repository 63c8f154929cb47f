"""Where the edges of an LDPC-accumulate code go, and the order in which its parity is sent."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.generator import mix, order_of, reversed_order

Groups = tuple[tuple[int, int], ...]  # (degree, number of bits), in the order of the bits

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


def place_edges(length: int, groups: Groups, guard: float, seed: int) -> tuple[Groups, NDArray[np.int32]]:
    """The groups of a `Graph`, and the full-rate check of each of its edges.

    Lower rates merge neighbouring checks. A bit of degree d has one edge in each d-th of the checks, so merging
    almost never joins two edges of one bit.

    Bits of degree 2 bring a code close to the limit, but their short cycles are codewords of low weight, and at low
    rates no placement avoids them. So the last `guard` of the checks are set aside, and take a third edge of each
    such bit. They are too crowded to matter until nearly all is decoded, and then tell those codewords apart.
    """
    if not 0 <= guard < 1:
        raise DmvcError(f"the guard is a share of the checks, from 0 to below 1, not {guard}")
    guarding = round(guard * _SHARE_RESOLUTION) * length // _SHARE_RESOLUTION if 2 in dict(groups) else 0
    ordinary = length - guarding
    placed, rows = [], []
    for degree, count in groups:
        hashes = mix(np.arange(count), seed, degree)
        for edge in range(degree):
            middles = np.arange(2 * edge * count + 1, 2 * (edge + 1) * count, 2)
            checks = (middles * ordinary // (2 * degree * count)).astype(np.int32)
            rows.append(checks.take(order_of(mix(hashes, edge))) if edge else checks)
        guarded = degree == 2 and guarding > 0
        if guarded:
            # Neighbours share their first check, so their guards must be far apart.
            rows.append((ordinary + reversed_order(count) * guarding // count).astype(np.int32))
        placed.append((degree + guarded, count))
    return tuple(placed), np.concatenate(rows)


def transmission_order(length: int) -> NDArray[np.int64]:
    """For each parity bit, the last full-rate check that it accumulates. Each one halves a longest merged check."""
    return (reversed_order(length) - 1) % length
