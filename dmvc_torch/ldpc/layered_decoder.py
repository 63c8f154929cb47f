"""The decoder of one word on a layered schedule: when to iterate, to update the frozen bits, and to give up."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial
from threading import Event

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.ldpc.active_graph import MergedChecks
from dmvc_torch.ldpc.checksum import Bits, crc
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.engine import Job
from dmvc_torch.ldpc.feedback import Reply
from dmvc_torch.ldpc.layered_graph import Floats, LayeredGraph, TensorGraph
from dmvc_torch.ldpc.schedules import cell_shift
from dmvc_torch.ldpc.symbols import STRONGEST_SIDE_LLR, SymbolTable
from dmvc_torch.ldpc.word_decoder import KNOWN_LLR, SideInformation, as_llrs

_BINS_PER_UNIT = 8  # of the histogram of LLRs
_GAINS = np.linspace(1, 0.25, 16)
_CAUTIOUS = 3  # the gain at which the bits are sorted into active, frozen and idle ones
_ERROR = 1 / (1 + np.exp(np.outer(_GAINS, np.arange(0.5, 256) / _BINS_PER_UNIT)))  # [gains, bins]
_ENTROPY = -(_ERROR * np.log(_ERROR) + (1 - _ERROR) * np.log1p(-_ERROR)) / math.log(2)


# A prior that meets unfamiliar pictures is too sure of itself. So once the parity exceeds so many times the entropy
# that the LLRs claim, they are scaled down, until they claim this power of that excess.
_OVERHEAD, _POWER = 1.1, 0.85
_REFREEZE_AT = 0.93  # of the gain with which the frozen bits' beliefs were fixed
_FAR = 0.9  # with this share of the expected errors left, the messages settle in half a round


@dataclass(frozen=True)
class LayeredPolicy:
    """How long to iterate at one rate. A round is some iterations, and perhaps an update of the frozen bits."""

    iterations: int = 4
    frozen_from: float = 4.5  # the least LLR of a frozen bit, after the gain
    frozen_share: float = 0.02  # the most of the expected errors that may lie in frozen bits
    idle_from: float = 11.0
    idle_share: float = 0.001
    wake_margin: float = 2.0  # over the LLR from which bits are frozen: the belief below which they turn active
    progress: float = 0.05  # a round must lower the expected errors by this share
    patience: int = 1  # rounds without progress before giving up
    near: float = 0.7  # with less than this share of the errors left, it waits a round longer
    damping: float = 0.1
    update_at: float = 0.7  # the frozen bits are updated when the active ones' errors have fallen to this share
    wake_at: float = 0.4  # a decoder that stalls with less than this share of the errors left looks at the idle bits
    rounds: int = 60

    def for_confirming(self) -> "LayeredPolicy":
        """Return the policy with which a word must decode from a fresh start. Received streams depend on it."""
        return replace(self, progress=0.005, patience=self.patience + 2)

    def for_replaying(self) -> list["LayeredPolicy"]:
        """List the policies to try on a recording. The first takes the confirmation's path, and goes on longer."""
        first = replace(self.for_confirming(), patience=4 * self.patience + 8, rounds=4 * self.rounds)
        wider = replace(first, frozen_share=self.frozen_share / 8, idle_share=0, near=0.9, update_at=0.9)
        return [first, *(replace(each, damping=d) for d in (0.2, 0, 0.35, 0.05) for each in (wider, first))]


Attempt = Job[Bits | None]  # the work at one rate; it returns the word if that has the syndrome and the CRC


class LayeredDecoder:
    """Belief propagation for one word, whose parity grows while it runs.

    first: what the side information says before any parity. entropy: see `Word`.
    """

    _graph: LayeredGraph | None = None
    _errors: float  # expected, in all bits
    _frozen_errors: float
    _updated_at: float  # the active bits' errors when the frozen ones were last updated
    _frozen_gain: float
    _wake_below: float
    _idle_share: float

    def __init__(
        self, code: LDPCA, side_information: SideInformation, first: Tensor, entropy: float | None, compiled: bool
    ) -> None:
        self._code, self._side_information, self._like, self._compiled = code, side_information, first, compiled
        self.table: SymbolTable | None = getattr(side_information, "table", None)
        self._plain = np.zeros(0, np.uint8)
        self._tempers = entropy is None  # bits that hang together need their LLRs unscaled
        self._cuts = code.cuts.numpy(force=True)
        self._take_first(first)
        if compiled:
            from dmvc_torch.ldpc.compiled.word_graph import load_kernels

            load_kernels()

    @property
    def errors_left(self) -> float:
        """The expected number of wrong bits, as a share of that before any parity."""
        return self._errors / self._first_errors if self._shift is not None else 1.0

    @property
    def bit_entropy(self) -> Tensor:
        """Each bit's entropy before any parity, [n]."""
        return torch.from_numpy(_ENTROPY[0].astype(np.float32).take(self._bins))

    @property
    def from_checks(self) -> Tensor:
        """The extrinsic LLRs [n]."""
        graph = None if self._shift is None else self._graph
        return self._as_tensor(np.zeros_like(self._first) if graph is None else graph.from_checks())

    def learn(self, plain: Bits) -> None:
        """Take the first bits of the word as known."""
        if len(plain):
            self._plain, self._graph = plain, None
            self._take_first(self._side_information(self._as_tensor(np.zeros_like(self._first))))

    def restart(self) -> None:
        """Forget all messages."""
        self._shift: int | None = None

    def run(
        self, reply: Reply, m: int, crc_bits: int, policy: LayeredPolicy
    ) -> Generator[Attempt, Bits | None, Bits | None]:
        """Go on with the first m parity bits. Returns the word if it has the syndrome and the CRC."""
        if m == 0:
            return word if crc(word := (self._first < 0).view(np.uint8), crc_bits) == reply.crc else None
        return (yield partial(self._attempt, reply.parity[:m], reply.crc, crc_bits, policy))

    def _attempt(self, sent: Bits, check: int, crc_bits: int, policy: LayeredPolicy, abandoned: Event) -> Bits | None:
        graph, lowest, fewest, idle = self._set_rate(sent, policy), self._errors, len(sent), 0
        renews = self.table is None  # its side information learns from the checks
        for _ in range(policy.rounds):
            iterations = policy.iterations // (1 + (self.errors_left > _FAR))
            active_errors, failing = graph.iterate(max(iterations, 1), policy.damping)
            if not failing and crc(word := graph.decisions(), crc_bits) == check:
                return word
            self._errors = active_errors + self._frozen_errors
            is_near = self.errors_left < policy.near
            gains = 1 < self._errors < lowest * (1 - policy.progress) or (is_near and failing < fewest)
            if (stalls := not gains and not idle) and self.errors_left < policy.wake_at and not renews:
                graph.wake(self._wake_below)
            if active_errors < policy.update_at * self._updated_at or (is_near and stalls):
                self._update_frozen(graph, active_errors)
            lowest, fewest = min(lowest, self._errors) if gains else lowest, min(fewest, failing)
            idle = 0 if gains else idle + 1
            if idle >= policy.patience + is_near or abandoned.is_set():
                break
        return None

    def _set_rate(self, sent: Bits, policy: LayeredPolicy) -> LayeredGraph:
        if self._graph is None or policy.idle_share != self._idle_share:
            self._graph, self._idle_share = self._build_graph(policy), policy.idle_share
        graph = self._graph
        claimed, power = self._entropies[0], _POWER * self._tempers
        gain = float(np.interp(claimed * (len(sent) / _OVERHEAD / claimed) ** power, self._entropies, _GAINS))
        frozen_from = max(policy.frozen_from, _GAINS[_CAUTIOUS] * self._llr_beyond(policy.frozen_share))
        self._active_below, self._wake_below = frozen_from / gain, frozen_from + policy.wake_margin
        left, self._first_errors = self.errors_left, float(np.interp(-gain, -_GAINS, self._errors_by_gain)) + 1e-30
        self._errors = left * self._first_errors
        if self._shift is None:
            self._side_information(None)
            graph.start()
            self._updated_at = self._first_errors
        graph.set_rate(MergedChecks.of(self._cuts, sent), gain)
        shift = cell_shift(self._code.length, len(sent))
        if shift != self._shift or gain < _REFREEZE_AT * self._frozen_gain:
            self._shift, self._frozen_gain = shift, gain
            self._frozen_errors = graph.freeze(self._active_below, 0)
        return graph

    def _update_frozen(self, graph: LayeredGraph, active_errors: float) -> None:
        graph.send_to_frozen()
        if self.table is None:
            graph.renew(self._as_array(self._side_information(self._as_tensor(graph.from_checks()))))
        self._frozen_errors, self._updated_at = graph.freeze(self._active_below, self._wake_below), active_errors
        self._errors = active_errors + self._frozen_errors

    def _build_graph(self, policy: LayeredPolicy) -> LayeredGraph:
        symbols = self.table and self.table.given(self._plain)
        idle_from = math.inf if self.table is None else max(policy.idle_from, self._llr_beyond(policy.idle_share))
        if not self._compiled:
            return TensorGraph(self._code, self._first, idle_from, symbols, self._like.device)
        from dmvc_torch.ldpc.compiled.word_graph import CompiledGraph

        on_host = symbols and SymbolTable(symbols.bits.cpu(), symbols.probabilities.cpu())
        return CompiledGraph(self._code, self._first, idle_from, on_host)

    def _take_first(self, llr: Tensor) -> None:
        self._first, self._shift = self._as_array(llr), None
        self._bins = (np.abs(self._first).clip(max=255 / _BINS_PER_UNIT) * _BINS_PER_UNIT).astype(np.uint8)
        counts = np.bincount(self._bins, minlength=256)
        self._errors_beyond = (_ERROR[_CAUTIOUS] * counts)[::-1].cumsum()
        self._entropies, self._errors_by_gain = _ENTROPY @ counts, _ERROR @ counts
        self.entropy = float(self._entropies[0])

    def _llr_beyond(self, share: float) -> float:
        """Find the LLR beyond which lies this share of the expected errors."""
        beyond = self._errors_beyond
        return (
            float(np.interp(share * beyond[-1], beyond + 1e-9 * np.arange(256), np.arange(255, -1, -1)))
            / _BINS_PER_UNIT
        )

    def _as_array(self, llr: Tensor) -> Floats:
        values = as_llrs(llr).nan_to_num(0).clamp_(-STRONGEST_SIDE_LLR, STRONGEST_SIDE_LLR).float().cpu().numpy()
        return self._with_plain_bits(values)

    def _as_tensor(self, llr: Floats) -> Tensor:
        return torch.from_numpy(self._with_plain_bits(llr)).to(self._like)

    def _with_plain_bits(self, llr: Floats) -> Floats:
        llr[: len(self._plain)] = (1 - 2.0 * self._plain) * KNOWN_LLR
        return llr
