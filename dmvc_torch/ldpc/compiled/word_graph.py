"""The arrays that the kernels of `word` work on."""

from dataclasses import dataclass
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray

from dmvc_torch.ldpc.active_graph import MergedChecks
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.compiled import word
from dmvc_torch.ldpc.compiled.simd import LANES, aligned
from dmvc_torch.ldpc.compiled.word import Floats, Indices, Table
from dmvc_torch.ldpc.layered_graph import CERTAIN
from dmvc_torch.ldpc.schedules import cell_shift, layer_shift
from dmvc_torch.ldpc.symbols import SymbolTable

_EDGES_AT_ONCE = 2**25  # about a tenth of a second, after which Python can see a Ctrl-C


@dataclass(frozen=True)
class _Bits:
    """Some of a code's bits, laid out as in a `Graph`, but for that a degree may have several groups."""

    groups: Table  # [groups, 4]: the degree, the number of bits, the first bit and the first edge
    place: NDArray[np.int32]  # [bits], in the word
    position: Indices  # [edges], and a vector more

    @classmethod
    def of(cls, groups: list[tuple[int, int]], place: NDArray[np.int32], positions: list[Indices]) -> "_Bits":
        degree, count = np.array(groups, np.int64).reshape(-1, 2).T
        table = np.stack([degree, count, count.cumsum() - count, (degree * count).cumsum() - degree * count], 1)
        return cls(table, place, np.concatenate([*positions, np.zeros(LANES, np.uint32)]))

    def extended(self, whole: "_Bits", bits: NDArray[np.intp]) -> "_Bits":
        """Append some bits of another set, given in rising order."""
        groups, positions = self.groups[:, :2].tolist(), [self.position[:-LANES]]
        parts = np.split(bits, bits.searchsorted(whole.groups[1:, 2]))
        for (degree, count, first_bit, first_edge), part in zip(whole.groups.tolist(), parts, strict=True):
            if len(part):
                table = whole.position[first_edge : first_edge + degree * count].reshape(degree, count)
                groups.append((degree, len(part)))
                positions.append(table.take(part - first_bit, 1, mode="clip").ravel())
        return _Bits.of(groups, np.append(self.place, whole.place.take(bits)), positions)


_WHOLE_CODES: WeakKeyDictionary[LDPCA, _Bits] = WeakKeyDictionary()


class CompiledGraph:
    """A `LayeredGraph` on a CPU. Only `wake` takes time in proportion to the word's length."""

    _parity: Floats | None  # of the checks at this rate; None until the edges are sorted for it
    _work: Floats

    def __init__(self, code: LDPCA, llr: Floats, idle_from: float, symbols: SymbolTable | None) -> None:
        if (whole := _WHOLE_CODES.get(code)) is None:
            place, position = code.bit_order.numpy(force=True), code.full_rate_check.numpy(force=True)
            whole = _WHOLE_CODES[code] = _Bits.of(list(code._groups), place, [position.view(np.uint32)])
        self._whole, self._first, self._idle_llr = whole, llr, _longer(llr.take(whole.place), LANES)
        watched = (self._idle_llr[: len(llr)] < idle_from).nonzero()[0]
        self._first_watched = _Bits.of([], whole.place[:0], []).extended(whole, watched)
        self._idle_llr[watched] = np.inf
        self._planes, self._symbol_bits, self._probabilities = 1, np.zeros(0, np.int64), aligned(0)
        if symbols is not None:
            self._planes = len(symbols.bits)
            self._symbol_bits = _by_vector(symbols.bits.numpy().T, len(llr))
            self._probabilities = _by_vector(symbols.probabilities.numpy(), 1)

    def start(self) -> None:
        self._slots, self._shift, self._layer_shift, self._gain = 1, -1, -1, 1.0
        self._llr, self._from_checks, self._slot_llr, self._belief = (np.zeros(0, np.float32) for _ in range(4))
        self._slot_of, self._bit_of = np.zeros(0, np.uint32), np.zeros(0, np.uint32)
        self._edge_slot, self._edge_position, self._to_bits = aligned(0, np.uint32), aligned(0, np.uint32), aligned(0)
        self._slot_by_place, self._woken = np.zeros(len(self._first) + 1, np.uint32), np.zeros(0, np.intp)
        self._watch(self._first_watched)

    def set_rate(self, rate: MergedChecks, gain: float) -> None:
        active, shift = slice(1, self._slots), cell_shift(len(self._first), len(rate.ends))
        self._belief[active] += np.float32(gain - self._gain) * self._slot_llr[active]
        self._gain, self._rate = gain, rate
        cells = -(-len(self._first) >> shift)
        starts = np.zeros(-(-cells // LANES) * LANES, np.uint32)
        starts[(rate.ends[:-1] + 1) >> shift] = 1
        self._merged, self._parity = starts.cumsum(dtype=np.uint32), None
        if shift != self._shift:
            self._shift, self._frozen = shift, np.ones(cells, np.float32)

    def freeze(self, active_below: float, wake_below: float) -> float:
        old, bits = self._slots, self._watched
        self._slots, edges, errors = word.freeze(
            *(bits.groups, bits.position, self._shift, self._frozen, self._llr, self._from_checks, self._slot_of),
            *(self._bit_of, old, np.empty_like(self._bit_of), np.empty_like(self._llr)),
            *(self._gain, float(active_below), float(wake_below), CERTAIN),
        )
        new, layers = slice(old, self._slots), layer_shift(len(self._first), len(self._rate.ends))
        self._slot_llr[new] = self._llr.take(self._bit_of[new])
        self._belief[new] = np.float32(self._gain) * self._slot_llr[new]
        self._belief[self._slots : self._slots + LANES], self._parity = np.inf, None
        if edges or layers != self._layer_shift:
            self._add_edges(new, edges, layers)
        return errors

    def iterate(self, iterations: int, damping: float) -> tuple[float, int]:
        if self._parity is None:
            self._parity = _longer(1 - 2 * self._rate.syndrome.astype(np.float32), 1)  # the filling edges' check
            self._product, edges = np.empty_like(self._parity), (self._edge_slot, self._edge_position)
            word.merge_checks(self._merged, self._shift, self._frozen, *edges, self._parity, self._edge_check)
            if len(self._work) < len(self._parity):
                self._work = aligned(len(self._parity))
        at_once = max(1, _EDGES_AT_ONCE // (len(self._to_bits) + len(self._probabilities) + 1))
        for done in range(0, iterations, at_once):
            edges_now = self._edge_slot, self._edge_check, self._to_bits, self._first_edge, self._parity, self._product
            beliefs = self._slot_llr, self._belief[: self._slots + LANES - 1]
            symbols: tuple[Any, ...] = self._symbol_slot, self._probabilities, self._planes, self._work
            settings = self._gain, float(damping), min(at_once, iterations - done)
            found = word.iterate(*edges_now, *beliefs, *symbols + settings)
        return found

    def send_to_frozen(self) -> None:
        self._send(self._watched, self._llr, self._from_checks)

    def wake(self, wake_below: float) -> None:
        self._send(self._whole, self._idle_llr, from_checks := np.zeros_like(self._idle_llr))
        from_checks += np.float32(self._gain) * self._idle_llr
        bits = np.setdiff1d((from_checks[:-LANES] < wake_below).nonzero()[0], self._woken, True)
        if len(bits):
            old, self._woken = len(self._watched.place), np.append(self._woken, bits)
            self._watch(self._watched.extended(self._whole, bits))
            self._from_checks[old : old + len(bits)] = -np.inf  # so that `freeze` activates them

    def renew(self, llr: Floats) -> None:
        active = slice(1, self._slots)
        self._llr[: len(llr)] = llr.take(self._watched.place)
        new = self._llr.take(self._bit_of[active])
        self._belief[active] += np.float32(self._gain) * (new - self._slot_llr[active])
        self._slot_llr[active] = new

    def decisions(self) -> NDArray[np.uint8]:
        bits, places = np.zeros(len(self._first), np.bool_), self._watched.place
        bits[places] = self._llr[: len(places)] < 0
        bits[places.take(self._bit_of[1 : self._slots])] = self._belief[1 : self._slots] < 0
        return bits.view(np.uint8)

    def from_checks(self) -> Floats:
        found, places, active = np.zeros_like(self._first), self._watched.place, slice(1, self._slots)
        found[places] = self._from_checks[: len(places)]
        found[places.take(self._bit_of[active])] = (
            self._belief[active] - np.float32(self._gain) * self._slot_llr[active]
        )
        return found

    def _watch(self, bits: _Bits) -> None:
        self._watched, more = bits, len(bits.place) + 2 * LANES - len(self._llr)
        self._llr = _longer(self._first.take(bits.place), 2 * LANES)
        for name in ("_from_checks", "_slot_llr", "_belief", "_slot_of", "_bit_of"):
            setattr(self, name, _longer(getattr(self, name), more))

    def _send(self, bits: _Bits, llr: Floats, from_checks: Floats) -> None:
        checks = self._shift, self._merged, self._product, aligned(len(self._merged))
        word.send_to_frozen(bits.groups, bits.position, *checks, llr, from_checks)

    def _add_edges(self, new: slice, edges: int, shift: int) -> None:
        bits, first_edge = self._watched, np.zeros(2 + (len(self._first) >> shift), np.int64)
        size, old = len(self._to_bits) + edges + LANES * len(first_edge), (self._edge_slot, self._edge_position)
        made = aligned(size, np.uint32), aligned(size, np.uint32), aligned(size)
        word.add_edges(
            bits.groups, bits.position, self._bit_of[new], new.start, *old, self._to_bits, shift, first_edge, *made
        )
        self._edge_slot, self._edge_position, self._to_bits = (each[: first_edge[-1]] for each in made)
        self._first_edge, self._layer_shift, self._edge_check = first_edge, shift, aligned(size, np.uint32)
        self._slot_by_place[bits.place.take(self._bit_of[new])] = np.arange(new.start, new.stop)
        self._symbol_slot = self._slot_by_place.take(self._symbol_bits)
        self._work = aligned(max(int(np.diff(first_edge).max()), LANES * (2**self._planes + self._planes)))


@cache
def load_kernels() -> None:
    """Load or compile all kernels now, in the thread that a Ctrl-C can reach."""
    with torch.device("cpu"):
        graph = CompiledGraph(LDPCA(1), np.ones(1, np.float32), np.inf, None)
    graph.start()
    graph.set_rate(MergedChecks(np.zeros(1, np.int32), np.zeros(1, np.int32)), 1.0)
    graph.freeze(2, 0)
    graph.iterate(1, 0)
    graph.send_to_frozen()


def _longer(values: NDArray[Any], zeros: int) -> NDArray[Any]:
    return np.concatenate([values, np.zeros(zeros, values.dtype)])


def _by_vector(values: NDArray[Any], filler: int) -> NDArray[Any]:
    """Lay values [symbols, k] out as flat [vectors, k, LANES]."""
    whole = np.concatenate([values, np.full((-len(values) % LANES, values.shape[1]), filler, values.dtype)])
    flat = aligned(whole.size, values.dtype)
    flat.reshape(-1, values.shape[1], LANES)[:] = whole.reshape(-1, LANES, values.shape[1]).transpose(0, 2, 1)
    return flat
