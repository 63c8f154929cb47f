"""The kernel behind `LDPCA.decode`: sixteen words of one code and rate at a time, one in each lane."""

from dataclasses import dataclass
from functools import partial
from threading import Event

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.compiled.jit import helper, kernel
from dmvc_torch.ldpc.compiled.nodes import leave_one_out, soft_bit
from dmvc_torch.ldpc.compiled.simd import (
    LANES,
    below,
    in_one_block,
    lanes,
    load,
    magnitude,
    maximum,
    multiply_add,
    prefetch,
    store,
)
from dmvc_torch.ldpc.engine import run_jobs

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]

_EDGES_AT_ONCE = 2**23  # about a tenth of a second, after which Python can see a Ctrl-C
_EDGES_IN_CACHE = 48  # short loops over so many let the processor overlap their long chains of arithmetic


@dataclass(frozen=True)
class CheckRows:
    """A Tanner graph with its edges sorted by check."""

    edge: Indices  # [edges], the number that it has in the tensor code
    bit: Indices  # [edges], the place in the word
    first_edge: Indices  # [checks + 1]
    first_check: Indices  # [layers + 1]

    @classmethod
    def of(cls, by_check: tuple[Indices, ...], cuts: NDArray[np.integer], layer_shift: int) -> "CheckRows":
        edge, bit, position = by_check
        starts = np.append(0, np.sort(cuts) + 1)
        layers = np.append(np.arange(0, starts[-1], 2**layer_shift), starts[-1])
        return cls(edge, bit, position.searchsorted(starts), starts.searchsorted(layers))


def propagate(
    rows: CheckRows,
    llr: Floats,
    syndrome: NDArray[np.uint8],
    messages: Floats | None,
    iterations: int,
    early_stop: bool,
    keeps_messages: bool,
) -> tuple[Floats, NDArray[np.bool_], Floats]:
    """Decode LLRs [words, n] with their syndromes [words, m], from messages [edges, words] or from none.

    Returns the beliefs, whether each word has its syndrome, and the messages if they are to be kept.
    """
    words, edges = len(llr), len(rows.bit)
    beliefs, satisfied = np.empty(llr.shape, np.float32), np.empty(words, np.bool_)
    kept = np.empty((edges * keeps_messages, words), np.float32)
    at_once, degree = max(1, _EDGES_AT_ONCE // edges), int(np.diff(rows.first_edge).max())
    checks = max(1, _EDGES_IN_CACHE // max(degree, 1))

    def decode(part: slice, abandoned: Event) -> None:
        count, nodes, work = len(llr[part]), llr.shape[1], checks * degree
        state = in_one_block([LANES * each for each in (syndrome.shape[1], nodes, nodes, edges, nodes, 2 * work, 1)])
        parity, prior, belief, to_bits, *_, failing = (each.reshape(-1, LANES)[:, :count] for each in state)
        parity[:], prior[:] = 1 - 2 * syndrome[part].view(np.int8).T, llr[part].T
        if messages is not None:
            to_bits[:] = messages[rows.edge, part]
        for done in range(0, max(iterations, 1), at_once):
            now = int(min(at_once, iterations - done))
            arguments: tuple = (
                rows.bit,
                rows.first_edge,
                rows.first_check,
                *state,
                checks,
                now,
                count,
                bool(early_stop),
            )
            _iterate(*arguments)
            if abandoned.is_set() or (early_stop and not failing.any()):
                break
        beliefs[part], satisfied[part] = belief.T, failing[0] == 0
        if keeps_messages:
            kept[rows.edge, part] = to_bits

    run_jobs([partial(decode, slice(first, first + LANES)) for first in range(0, words, LANES)])
    return beliefs, satisfied, kept


@kernel
def _iterate(
    bit: Indices,
    first_edge: Indices,
    first_check: Indices,
    parity: Floats,
    llr: Floats,
    belief: Floats,
    to_bits: Floats,
    before: Floats,
    work: Floats,
    failing: Floats,
    checks_at_once: int,
    iterations: int,
    words: int,
    early_stop: bool,
) -> None:
    """Update the messages in place, and leave their beliefs. The checks of a layer read those from `before` it.

    Each iteration starts from beliefs that are summed anew, so that resuming from its messages changes nothing.
    """
    layered = len(first_check) > 2
    store(failing, 0, 1)
    for done in range(max(iterations, 0) + 1):
        if layered or not done:
            _copy(llr, belief)
            for edge in range(len(bit)):
                store(belief, bit[edge] * LANES, load(belief, bit[edge] * LANES) + load(to_bits, edge * LANES))
        if early_stop or done >= iterations:
            _check_syndromes(bit, first_edge, parity, belief, failing)
        open_words = 0.0
        for word in range(words):
            open_words += failing[word]
        if done >= iterations or not open_words:
            break
        for layer in range(len(first_check) - 1):
            _copy(belief, before)
            if not layered:
                _copy(llr, belief)
            for start in range(first_check[layer], first_check[layer + 1], checks_at_once):
                ends = first_edge[start : min(start + checks_at_once, first_check[layer + 1]) + 1]
                _update_checks(bit, ends, parity[start * LANES :], before, belief, to_bits, work, failing, layered)


@helper
def _update_checks(
    bit: Indices,
    ends: Indices,
    parity: Floats,
    before: Floats,
    belief: Floats,
    to_bits: Floats,
    work: Floats,
    moving: Floats,
    replaces: bool,
) -> None:
    """Renew the messages of a few checks in the lanes that are `moving`, and add them to the beliefs."""
    first, end = ends[0], ends[-1]
    places, own, soft, product = bit[first:end], to_bits[first * LANES :], work, work[len(work) // 2 :]
    for edge in range(len(places)):
        store(soft, edge * LANES, load(before, places[edge] * LANES) - load(own, edge * LANES))
    for edge in range(len(places)):
        prefetch(belief, places[edge] * LANES)
        store(soft, edge * LANES, soft_bit(load(soft, edge * LANES)))
    for check in range(len(ends) - 1):
        total = load(parity, check * LANES)
        for edge in range(ends[check] - first, ends[check + 1] - first):
            total = total * load(soft, edge * LANES)
        for edge in range(ends[check] - first, ends[check + 1] - first):
            store(product, edge * LANES, total)
    for edge in range(len(places)):
        prefetch(before, bit[min(end + edge, len(bit) - 1)] * LANES)
        prefetch(to_bits, (end + edge) * LANES)
        store(soft, edge * LANES, leave_one_out(load(product, edge * LANES), load(soft, edge * LANES)))
    for edge in range(len(places)):
        old, at = load(own, edge * LANES), places[edge] * LANES
        new = multiply_add(load(soft, edge * LANES) - old, load(moving, 0), old)
        store(own, edge * LANES, new)
        store(belief, at, load(belief, at) + (new - old if replaces else new))


@helper
def _copy(source: Floats, target: Floats) -> None:
    for place in range(0, len(source), LANES):
        store(target, place, load(source, place))


@helper
def _check_syndromes(bit: Indices, first_edge: Indices, parity: Floats, belief: Floats, failing: Floats) -> None:
    """Set `failing` to 0 in the lanes whose hard decisions have their syndrome, and to 1 in the others."""
    worst = lanes(0)
    for check in range(len(first_edge) - 1):
        odd = below(load(parity, check * LANES), 0)
        for edge in range(first_edge[check], first_edge[check + 1]):
            odd = magnitude(odd - below(load(belief, bit[edge] * LANES), 0))
        worst = maximum(worst, odd)
    store(failing, 0, worst)
