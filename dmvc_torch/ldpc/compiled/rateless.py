"""The kernels of `rateless.propagation`, with the same functions and the same results, bit for bit."""

from collections.abc import Generator, Sequence
from contextlib import suppress
from functools import partial
from threading import Event
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.compiled.jit import helper, kernel, lean_helper
from dmvc_torch.ldpc.compiled.simd import load, pick, store
from dmvc_torch.ldpc.engine import run_jobs
from dmvc_torch.ldpc.rateless import code as codes
from dmvc_torch.ldpc.rateless.code import LEAST_EDGES, degrees_of, shift_for, width_of
from dmvc_torch.ldpc.rateless.graph import LANES, Graph, Job, Patience, Progress, Rate
from dmvc_torch.ldpc.rateless.plan import BUSY_LAYERS, FIXED, QUIET_LAYERS, SYMBOLS, WOKEN
from dmvc_torch.ldpc.rateless.units import (
    CLIP,
    ERRORS,
    GAIN_BITS,
    LLR_UNIT,
    LOGARITHM,
    MANTISSA_BITS,
    MOST_PHI,
    ODDS,
    PHI_UNIT,
    SIGN,
    STRONGEST,
    TO_BIT,
    TO_CHECK,
    WAKE_BELOW,
    WAKE_TRUST,
    phi,
)

Array = NDArray[Any]
Line = tuple[int, int, int]  # see `_lines`
_kind_of, _edges_of = helper(codes.kind_of), helper(codes.edges_of)
_hashed, _placed = helper(codes.hashed), helper(codes.place_of)
_DEGREES = 4  # of a code
_AT_ONCE = 2048  # idle bits
_phi = helper(phi)
_at = np.uint32  # an index that is unsigned needs no test for counting from the end


def edges(code: int, bits: Tensor, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    found = _edges(bits.numpy(), llrs.numpy(), degrees_of(code), width_of(degrees_of(code)), TO_CHECK)
    starts, places, messages = map(torch.from_numpy, found)
    return starts, places, messages


def drive(words: Sequence[Generator[Job, Progress, None]]) -> None:
    @torch.no_grad()
    def run(word: Generator[Job, Progress, None], abandoned: Event) -> None:
        with suppress(StopIteration):
            job = next(word)
            while not abandoned.is_set():
                job = word.send(_attempt_one(*job))

    run_jobs([partial(run, each) for each in words])


def in_layers(code: int, llrs: Tensor, quiet_from: int, idle_from: int) -> tuple[Tensor, tuple[int, ...]]:
    """Within a layer, the bits are in the order of their degrees, so that the loops over their edges repeat."""
    by_degree = np.diff(degrees_of(code), prepend=2).astype(bool).cumsum()
    bits, starts = _in_layers(llrs.numpy(), by_degree, quiet_from, idle_from)
    return torch.from_numpy(bits), tuple(starts[::_DEGREES].tolist())


def doubted(code: int, graph: Graph, rate: Rate, sizes: range, edge: int) -> Tensor:
    bits = graph.llrs.numpy(), graph.priors.numpy(), degrees_of(code), width_of(degrees_of(code))
    return torch.from_numpy(_doubted(*bits, graph.sums.numpy(), *_lines(rate), TO_BIT, sizes.start, sizes.stop, edge))


def _attempt_one(graph: Graph, rate: Rate, patience: Patience) -> Progress:
    syndrome, messages = (rate.sums.numpy() < 0).astype(np.int32), graph.messages.numpy()
    sums = rate.sums.numpy().copy()
    checks, graph.sums = _connect(graph.places.numpy(), messages, sums, *_lines(rate)), torch.from_numpy(sums)
    found = _attempt(
        (graph.bits.numpy(), np.array(graph.layers), graph.starts.numpy(), checks, messages, sums, syndrome),
        (graph.priors.numpy(), graph.extrinsic.numpy(), (graph.plan.gain, graph.plan.limit)),
        tuple((each.members.numpy(), each.tables.numpy()) for each in graph.nodes),
        (ODDS.view(np.int32), LOGARITHM, ERRORS),
        np.array(patience.schedule),
        (patience.progress, patience.strikes, patience.near, patience.lowest, patience.rounds),
    )
    return Progress(*found)


def _lines(rate: Rate) -> tuple[Line, Line]:
    """Describe both lines: the shift from places to nodes, the last node, and a node's offset."""
    ordinary, guards = (
        (shift_for(count), 2 * count - 1, first - count)
        for count, first in ((rate.ordinary, 0), (rate.guards, rate.ordinary))
    )
    return ordinary, guards


@helper
def _place_of(bit: Any, edge: Any, degree: Any, width: Any) -> Any:
    return _placed(_hashed(bit, edge), edge, degree, width)


@kernel
def _in_layers(llrs: Array, by_degree: Array, quiet_from: int, idle_from: int) -> tuple[Array, Array]:
    found, count = np.empty(len(llrs) + 1, np.int32), 0
    for bit in range(len(llrs)):
        found[np.uintp(count)] = bit
        count += llrs[bit] < idle_from
    keys, starts = np.empty(count, np.uint8), np.zeros(_DEGREES * (FIXED + 1) + 1, np.int64)
    for n in range(count):
        own, size = _at(found[n]), abs(pick(llrs, found[n]))
        layer = own % _at(BUSY_LAYERS) if size < quiet_from else _at(BUSY_LAYERS) + own % _at(QUIET_LAYERS)
        keys[n] = _DEGREES * (FIXED if size >= idle_from else np.int64(layer)) + by_degree[_at(_kind_of(np.int64(own)))]
        starts[keys[n] + 1] += 1
    starts, bits = starts.cumsum(), np.empty(count, np.int32)
    ends = starts.copy()
    for n in range(count):
        bits[_at(ends[keys[n]])] = found[n]
        ends[keys[n]] += 1
    return bits, starts


@helper
def _check_of(place: Any, ordinary: Line, guards: Line) -> int:
    shift, last, offset = guards if place < 0 else ordinary
    node = abs(place) >> shift
    return (node >> (node > last)) + offset


@lean_helper
def _to_bit(total: int, to_bit: Array) -> int:
    word = np.uint32(total)
    return pick(to_bit, min(np.uint32(word << np.uint32(1) | word >> np.uint32(31)), np.uint32(2 * MOST_PHI)))


@helper
def _clipped(llr: int) -> Any:
    return _at(min(max(llr + CLIP, 0), 2 * CLIP))


@kernel
def _edges(bits: Array, llrs: Array, degrees: Array, widths: Array, to_check: Array) -> tuple[Array, Array, Array]:
    starts = np.zeros(len(bits) + 1, np.int32)
    for n, bit in enumerate(bits):
        starts[n + 1] = starts[n] + _edges_of(degrees[_at(_kind_of(np.int64(bit)))])
    places, messages = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.int32)
    for n, bit in enumerate(bits):
        kind, message = _at(_kind_of(np.int64(bit))), to_check[_clipped(llrs[n])]
        for edge in range(starts[n + 1] - starts[n]):
            places[_at(starts[n] + edge)] = _place_of(np.int64(bit), edge, pick(degrees, kind), widths[kind])
            messages[_at(starts[n] + edge)] = message
    return starts, places, messages


@kernel
def _connect(places: Array, messages: Array, sums: Array, ordinary: Line, guards: Line) -> Array:
    checks = np.empty(len(places), np.uint32)
    for edge in range(len(places)):
        checks[edge] = _check_of(places[edge], ordinary, guards)
    for edge in range(len(places)):
        sums[checks[edge]] += messages[edge]
    return checks


@lean_helper
def _hear(checks: Array, messages: Array, sums: Array, heard: Array) -> None:
    for edge in range(len(checks)):
        heard[edge] = pick(sums, checks[edge])
    for edge in range(len(checks)):
        others = np.int32(heard[edge] - messages[edge])
        size = _phi(min(np.int32(others & ~SIGN), np.int32(MOST_PHI)), PHI_UNIT, LLR_UNIT)
        heard[edge] = np.int32(-size) if others < 0 else size


@lean_helper
def _weigh(bits: Array, starts: Array, heard: Array, priors: Array, extrinsic: Array) -> None:
    """Turn what each edge has heard into its answer, as an LLR."""
    first = 0
    for n in range(len(bits)):
        bit, count = _at(bits[n]), starts[n + 1] - starts[n]
        if count == LEAST_EDGES:  # most bits
            a, b, c = heard[np.uintp(first)], heard[np.uintp(first + 1)], heard[np.uintp(first + 2)]
            total = a + b + c
            belief = total + priors[bit]
            heard[np.uintp(first)], heard[np.uintp(first + 1)], heard[np.uintp(first + 2)] = (
                belief - a,
                belief - b,
                belief - c,
            )
        else:
            own, total = heard[first : first + count], 0
            for edge in range(len(own)):
                total = np.int32(total + own[edge])
            belief = total + priors[bit]
            for edge in range(len(own)):
                own[edge] = belief - own[edge]
        extrinsic[bit], first = total, first + count


@lean_helper
def _answer(checks: Array, messages: Array, sums: Array, heard: Array) -> None:
    for edge in range(len(checks)):
        size = min(np.int32(max(heard[edge], np.int32(-heard[edge]))), np.int32(CLIP))
        message = np.int32(_phi(size, LLR_UNIT, PHI_UNIT) | heard[edge] & SIGN)
        heard[edge], messages[edge] = message - messages[edge], message
    for edge in range(len(checks)):
        sums[checks[edge]] += heard[edge]


@kernel
def _attempt(graph: Any, beliefs: Any, nodes: Any, tables: Any, schedule: Array, patience: Any) -> tuple[int, int, int]:
    bits, layers, starts, checks, messages, sums, syndrome = graph
    priors, extrinsic, trust = beliefs
    progress, most_strikes, near, lowest, most_rounds = patience
    heard, parities = np.empty_like(messages), syndrome.copy()
    fewest, strikes, errors, failing, rounds = -1, 0, 0, 1, 0
    while failing and rounds < most_rounds and strikes < most_strikes:
        for layer in schedule:
            if layer == SYMBOLS:
                for members, probabilities in nodes:
                    _renew(priors, extrinsic, members, probabilities, tables[0], tables[1], trust)
            else:
                first, end = layers[layer], layers[layer + 1]
                own = slice(starts[first], starts[end])
                _hear(checks[own], messages[own], sums, heard)
                _weigh(bits[first:end], starts[first:], heard, priors, extrinsic)
                _answer(checks[own], messages[own], sums, heard)
        errors, failing, rounds = 0, len(sums), rounds + 1
        for first, last in ((0, BUSY_LAYERS), (WOKEN, FIXED)):
            for n in range(layers[first], layers[last]):
                errors += tables[2][_clipped(pick(priors, pick(bits, n)) + pick(extrinsic, pick(bits, n)))]
        if errors < near:
            for check in range(len(sums)):
                parities[check] = syndrome[check]
            for n in range(len(bits)):
                if n >= layers[FIXED] or pick(priors, pick(bits, n)) + pick(extrinsic, pick(bits, n)) < 0:
                    for edge in range(starts[n], starts[n + 1]):
                        parities[pick(checks, edge)] ^= 1
            failing = parities.sum()
        if errors << 10 < lowest * (1024 - progress) or 8 * failing < 7 * fewest:
            lowest, strikes = min(lowest, errors), 0
        else:
            strikes += 1
        fewest = failing if fewest < 0 else min(fewest, failing)
    return errors, failing, rounds


@helper
def _renew(
    priors: Array, extrinsic: Array, members: Array, tables: Array, odds: Array, logarithm: Array, trust: Any
) -> None:
    """Sum the members out from the last. Row 0 is the table, and two more rows join for each member: 0 and 1."""
    width, size = members.shape[1], tables.shape[1]
    flat, ratios = tables.reshape(-1), np.empty(LANES, np.int32)  # floats by their bits
    work = np.empty((2 * width + 1) * size * LANES // 2, np.float32)
    as_integers, row_size = work.view(np.int32), size * LANES // 2
    for block in range(len(members)):
        for done in range(width):
            member, half = width - 1 - done, (size >> done + 1) * LANES
            for lane in range(LANES):
                ratios[lane] = pick(odds, _clipped(pick(extrinsic, members[block, member, lane])))
            ratio, source, first = load(ratios, 0), work if done else flat, 0 if done else block * size * LANES
            for row in range(1, 2 * done + 1):
                for place in range(row * row_size, row * row_size + half, LANES):
                    store(work, place, load(work, place) + ratio * load(work, place + half))
            for place in range(0, half, LANES):
                zero, one = load(source, first + place), load(source, first + place + half)
                store(work, (2 * done + 1) * row_size + place, zero)
                store(work, (2 * done + 2) * row_size + place, one)
                store(work, place, zero + ratio * one)
        for done in range(width):
            for lane in range(LANES):
                zero = pick(logarithm, pick(as_integers, (2 * done + 1) * row_size + lane) >> 23 - MANTISSA_BITS)
                one = pick(logarithm, pick(as_integers, (2 * done + 2) * row_size + lane) >> 23 - MANTISSA_BITS)
                llr = min(max(zero - one, -STRONGEST), STRONGEST) * trust[0] >> GAIN_BITS
                priors[_at(members[block, width - 1 - done, lane])] = min(max(llr, -trust[1]), trust[1])


@kernel
def _doubted(
    llrs: Array,
    priors: Array,
    degrees: Array,
    widths: Array,
    sums: Array,
    ordinary: Line,
    guards: Line,
    to_bit: Array,
    least: int,
    beyond: int,
    first_edge: int,
) -> Array:
    found, count = np.empty(len(llrs), np.int32), 0
    idle, checks, own_widths = np.empty(_AT_ONCE, np.int32), np.empty(_AT_ONCE, np.uint32), np.empty(_AT_ONCE, np.int32)
    for first in range(0, len(llrs), _AT_ONCE):  # in passes without a branch, of which the hashing has vectors
        own, kept = llrs[first : first + _AT_ONCE], 0
        for n in range(len(own)):
            idle[np.uintp(kept)] = first + n
            kept += int(_at(abs(own[n]) - least) < _at(beyond - least))
        for n in range(kept):
            own_widths[n] = pick(widths, _kind_of(np.int64(idle[n])))
        for n in range(kept):
            place = np.uint32(_place_of(np.int64(idle[n]), first_edge & 1, -1, np.int64(np.uint32(own_widths[n]))))
            checks[n] = _check_of(np.int64(place), ordinary, ordinary)
        for n in range(kept):
            found[np.uintp(count)] = idle[n]
            count += pick(sums, checks[n]) < 0
    suspects, count = found[:count], 0
    for n in range(len(suspects)):
        bit = found[_at(count)] = np.int64(suspects[n])
        kind, total = _at(_kind_of(bit)), min(-priors[bit] if llrs[bit] < 0 else priors[bit], WAKE_TRUST)
        for edge in range(_edges_of(degrees[kind])):
            place = _place_of(bit, edge, degrees[kind], widths[kind])
            total += _to_bit(pick(sums, _check_of(place, ordinary, guards)), to_bit)
        count += total < WAKE_BELOW
    return found[:count].copy()
