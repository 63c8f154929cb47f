"""Layered belief propagation on one word's active bits, in tensor code: the reference for `compiled.word_graph`.

The checks form a few layers, which are updated in turn, so that each starts from what the ones before have found.
That halves the iterations. Most bits of a picture are nearly certain, so there are three kinds:

- an *active* bit exchanges messages in every iteration, and stays active;
- a *frozen* bit enters its checks with a fixed belief, which is renewed now and then;
- an *idle* bit is surely 0, and is left out until the decoder is stuck and looks for a surprise.
"""

from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.active_graph import MergedChecks, error_probability
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.graph import Graph
from dmvc_torch.ldpc.propagation import leave_one_out, soft_bits
from dmvc_torch.ldpc.schedules import layer_shift
from dmvc_torch.ldpc.symbols import STRONGEST_FROM_CHECKS, STRONGEST_SIDE_LLR, SymbolTable

Floats = NDArray[np.float32]

CERTAIN = 13.0  # a frozen bit with a stronger belief that it is 0 is left out of its checks


class LayeredGraph(Protocol):
    """One word's messages. It is made from a code, the LLRs [n], the LLR from which a bit is idle, and the symbols."""

    def start(self) -> None:
        """Forget all messages, and let no bit be active."""

    def set_rate(self, rate: MergedChecks, gain: float) -> None:
        """Take the checks of a rate. The gain multiplies the LLRs."""

    def freeze(self, active_below: float, wake_below: float) -> float:
        """Activate the bits with a weak LLR or a weak belief, and fix the beliefs of the others.

        Returns the expected number of wrong frozen bits.
        """

    def iterate(self, iterations: int, damping: float) -> tuple[float, int]:
        """Iterate. Returns the expected number of wrong active bits, and the number of checks that fail."""

    def send_to_frozen(self) -> None:
        """Pass the checks' last messages to the frozen bits. `freeze` must follow."""

    def wake(self, wake_below: float) -> None:
        """Find the idle bits that the checks' last messages make uncertain. `freeze` must follow."""

    def renew(self, llr: Floats) -> None:
        """Replace the LLRs of a word without idle bits, and keep the messages. `freeze` must follow."""

    def decisions(self) -> Bits:
        """Return the hard decisions, [n]."""

    def from_checks(self) -> Floats:
        """Return the extrinsic LLRs, [n]."""


class TensorGraph:
    """A `LayeredGraph` on any device."""

    def __init__(
        self, code: LDPCA, llr: Floats, idle_from: float, symbols: SymbolTable | None, device: torch.device
    ) -> None:
        self._code, self._first, self._idle_from, self._symbols, self._device = code, llr, idle_from, symbols, device
        self._graph = code._graph(code.length, device)
        self._edge_bit = self._graph.to_edges(code.bit_order.to(device, torch.int64))

    def start(self) -> None:
        self.renew(self._first)
        self._idle = self._llr >= self._idle_from
        self._from_checks, self._active = torch.zeros_like(self._llr), torch.zeros_like(self._llr, dtype=torch.bool)
        self._to_bits = self._llr.new_zeros(len(self._edge_bit))

    def set_rate(self, rate: MergedChecks, gain: float) -> None:
        self._check = self._code._graph(len(rate.ends), self._device).check
        self._syndrome = torch.from_numpy(1 - 2 * rate.syndrome.astype(np.float32)).to(self._device)
        self._layer = self._graph.check >> layer_shift(self._code.length, len(rate.ends))
        self._gain = gain

    def freeze(self, active_below: float, wake_below: float) -> float:
        size = self._gain * self._llr.abs() + self._from_checks * self._llr.sign()
        woken = ~self._active & ~self._idle & ((self._llr.abs() < active_below) | (size < wake_below))
        self._active, self._from_checks = self._active | woken, self._from_checks.masked_fill(woken, 0)
        left_out = self._active | self._idle | ((size >= CERTAIN) & (self._llr >= 0))
        belief = size.copysign(self._llr).masked_fill(left_out, torch.inf)
        self._frozen = soft_bits(belief.clone()).index_select(0, self._edge_bit)
        return float(error_probability(belief).sum())

    def iterate(self, iterations: int, damping: float) -> tuple[float, int]:
        parity = self._syndrome.scatter_reduce(0, self._check, self._frozen, "prod")
        edges = self._active.index_select(0, self._edge_bit).nonzero()[:, 0]
        layers = [edges[self._layer[edges] == layer] for layer in range(int(self._layer.max()) + 1)]
        parts = [(self._edge_bit[each], Graph((), self._check[each]), self._to_bits[each]) for each in layers]
        for iteration in range(iterations):
            self._product = parity
            for bit, graph, to_bits in parts:
                soft = soft_bits(self._belief().index_select(0, bit) - to_bits)
                self._product = graph.reduce_by_check(self._product, soft, "prod")
                change = (leave_one_out(graph, self._product, soft) - to_bits) * (1 - damping)
                to_bits += change
                self._from_checks.index_add_(0, bit, change)
            if self._symbols is not None and (iterations - iteration) % 2:
                self._update_symbols(self._symbols)
        for each, (*_, to_bits) in zip(layers, parts, strict=True):
            self._to_bits[each] = to_bits
        signs = 1 - 2 * (self._belief()[self._edge_bit[edges]] < 0).float()
        failing = parity.scatter_reduce(0, self._check[edges], signs, "prod").signbit().sum()
        return float(error_probability(self._belief()[self._active]).sum()), int(failing)

    def send_to_frozen(self) -> None:
        self._from_checks = torch.where(self._active | self._idle, self._from_checks, self._as_if_frozen())

    def wake(self, wake_below: float) -> None:
        woken = self._idle & (self._gain * self._llr + self._as_if_frozen() < wake_below)
        self._idle, self._active = self._idle & ~woken, self._active | woken

    def renew(self, llr: Floats) -> None:
        self._llr = torch.tensor(llr, device="cpu").to(self._device)

    def decisions(self) -> Bits:
        return (torch.where(self._active, self._belief(), self._llr) < 0).byte().cpu().numpy()

    def from_checks(self) -> Floats:
        return self._from_checks.cpu().numpy().copy()

    def _as_if_frozen(self) -> Tensor:
        """Sum the checks' messages to each bit, whose own factor in their products is taken to be its sign."""
        on_edges = leave_one_out(Graph((), self._check), self._product, self._product.new_ones(()))
        return torch.zeros_like(self._llr).index_add_(0, self._edge_bit, on_edges) * self._llr.sign()

    def _belief(self) -> Tensor:
        return torch.add(self._from_checks, self._llr, alpha=self._gain)

    def _update_symbols(self, symbols: SymbolTable) -> None:
        """Renew the LLRs of the symbols' active bits from their other active bits."""
        bits, places = symbols.bits.T, torch.arange(len(symbols.bits), device=self._device)
        ones = (torch.arange(2 ** len(places), device=self._device)[:, None] >> places & 1).float()  # [levels, planes]
        active = self._active[bits]
        said = (self._from_checks[bits] * active).clamp(-STRONGEST_FROM_CHECKS, STRONGEST_FROM_CHECKS)
        posterior = symbols.probabilities * (-said @ ones.T).softmax(1)
        llr = (posterior @ (1 - ones) + 1e-30).log() - (posterior @ ones + 1e-30).log() - said
        self._llr[bits] = torch.where(active, llr.clamp(-STRONGEST_SIDE_LLR, STRONGEST_SIDE_LLR), self._llr[bits])
