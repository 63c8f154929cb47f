"""The decoder of one word, whose parity and side information grow while it runs. `batch_decoder` computes for it."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.active_graph import MergedChecks, WordState, error_probability
from dmvc_torch.ldpc.checksum import Bits, crc
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Reply
from dmvc_torch.ldpc.graph import join
from dmvc_torch.ldpc.symbols import STRONGEST_SIDE_LLR

# Takes what the checks say of the word's bits, as LLRs [n], or None to start afresh; returns LLRs [n] for the bits.
# If its class has a method `together(several, from_checks)`, that answers for several words at once.
SideInformation = Callable[[Tensor | None], Tensor]

KNOWN_LLR = 60.0
_FAR_ABOVE = 0.9  # with this share of the expected errors left, the messages settle in few iterations
_NO_ERRORS = 1e-3
# A bit that is surely wrong costs far more parity than its information, so LLRs beyond a knee count less: a little
# at first, and more once the parity far exceeds the entropy that they claim.
_KNEE, _FIRST_SLOPE, _SLOPE_FACTOR, _LEAST_SLOPE = 4.0, 0.92, 0.87, 0.4
_TOO_SURE_FROM = 1.4


@dataclass(frozen=True)
class IterationPolicy:
    """How long to iterate at one rate. A round is some iterations, then an update of the side information."""

    iterations: int = 12
    active_below: float = 6.0  # bits with a stronger belief are updated once per round
    gain: float = 0.06  # a round makes progress if it lowers the expected number of wrong bits by this share
    patience: int = 1  # rounds without progress before giving up
    damping: float = 0.15  # calms the short cycles of a short word
    quiet: float = 0.7  # with this share of the active bits' errors left, nothing else is updated


@dataclass(frozen=True)
class Round:
    """A round that a word's decoder asks for. The answer is the hard decisions, or None if little has changed."""

    decoder: "WordDecoder"
    rate: MergedChecks
    iterations: int
    policy: IterationPolicy


class WordDecoder:
    """The state of belief propagation for one word.

    gain multiplies its LLRs. state: the graph of an earlier decoder of this word, to be used again.
    """

    llr: Tensor  # from the side information, [n]
    belief: Tensor
    changed: bool  # those two, since the last round
    active_below: float | None  # set by the first run after a start
    _first_active_errors: float | None  # set by the first round
    _errors: float  # the expected number of wrong bits

    def __init__(
        self, code: LDPCA, side_information: SideInformation, gain: float = 1.0, state: WordState | None = None
    ) -> None:
        self._code, self._side_information, self._gain = code, side_information, gain
        self._slope, self._known = _FIRST_SLOPE, False
        first = as_llrs(side_information(None))
        self.state = state or WordState(code, first)
        self._terms = first.new_zeros(3, code.length)  # the slope, 1 where a bit is not plain, and a plain bit's LLR
        self._terms[1] = 1
        self._renew_first(first)

    @property
    def errors_left(self) -> float:
        """The expected number of wrong bits, as a share of that before any parity."""
        return max(self._errors, 0) / self._first_errors  # the frozen bits' part is a difference, and may overshoot

    @property
    def from_checks(self) -> Tensor:
        """The extrinsic LLRs [n]: the beliefs without the side information."""
        return torch.addcmul(self._terms[2], self.belief - self.llr, self._terms[1])

    def learn(self, plain: Bits) -> None:
        """Take the first bits of the word as known."""
        if len(plain):
            self._terms[1, : len(plain)], self._known = 0, True
            self._terms[2, : len(plain)] = torch.from_numpy((1 - 2.0 * plain) * KNOWN_LLR).to(self._terms)
            self._renew_first()

    def restart(self, generator: torch.Generator | None = None) -> None:
        """Forget all messages. With a generator, start from random ones, to take another path."""
        self._side_information(None)
        self._start(generator)

    def weaken_llrs(self, m: int) -> None:
        """Scale down the strong LLRs, if m parity bits are far more than the entropy that they claim."""
        while m > _TOO_SURE_FROM * self.entropy + 3 * math.sqrt(self.entropy) and self._slope > _LEAST_SLOPE:
            self._slope *= _SLOPE_FACTOR
            self._renew_first()

    def run(
        self, reply: Reply, m: int, crc_bits: int, policy: IterationPolicy
    ) -> Generator[Round, Bits | None, Bits | None]:
        """Go on with the first m parity bits. Returns the word if it has the syndrome and the CRC."""
        sent = reply.parity[:m]

        def fits(word: Bits) -> bool:
            if crc(word, crc_bits) != reply.crc:
                return False
            return not m or np.array_equal(self._code._sparse.encode(word.view(np.bool_)[None])[0, :m], sent)

        if m == 0:
            return first if fits(first := (self._first_llr < 0).byte().cpu().numpy()) else None
        self.active_below, rate = self.active_below or policy.active_below, MergedChecks.of(self.state.cuts, sent)
        lowest, idle = self._errors, 0
        while idle < policy.patience:
            iterations = policy.iterations // 2 if self.errors_left > _FAR_ABOVE else policy.iterations
            if (word := (yield Round(self, rate, iterations, policy))) is not None and fits(word):
                return word
            if lowest > _NO_ERRORS and self._errors < lowest * (1 - policy.gain):
                lowest, idle = self._errors, 0
            else:
                idle += 1
        return None

    def take_iterations(self, active_errors: float, first_active_errors: float, policy: IterationPolicy) -> bool:
        """Note the expected errors among the active bits, with and without the checks.

        Returns whether they changed enough to be worth an update of the frozen bits and the side information.
        """
        if self._first_active_errors is None:
            self._first_active_errors, self._frozen_errors = first_active_errors, self._errors - first_active_errors
        self._active_errors, self._errors, self.changed = active_errors, active_errors + self._frozen_errors, False
        return not policy.quiet * self._first_active_errors < active_errors < self._first_active_errors

    def take_exchange(self, llr: Tensor, belief: Tensor, errors: float) -> None:
        self.llr, self.belief, self.changed = llr, belief, True
        self._errors, self._frozen_errors = errors, errors - self._active_errors

    def _renew_first(self, first: Tensor | None = None) -> None:
        self._terms[0] = self._slope
        first = as_llrs(self._side_information(None)) if first is None else first
        self._first_llr = (
            renewed_llrs([self], torch.zeros_like(first)) if self._known else _weakened(self._gain * first, self._terms)
        )
        error = error_probability(self._first_llr)
        self.bit_entropy = -(error * error.log2() + (1 - error) * (1 - error).log2())  # before any parity, [n]
        self.entropy, errors = torch.stack([self.bit_entropy.sum(), error.sum()]).tolist()
        self._first_errors = errors + 1e-30
        self._start()

    def _start(self, generator: torch.Generator | None = None) -> None:
        self.state.forget(generator)
        self.llr, self.belief, self.changed = self._first_llr, self._first_llr, True
        self.active_below = self._first_active_errors = None
        self._errors = self._first_errors


def renewed_llrs(decoders: Sequence[WordDecoder], from_checks: Tensor) -> Tensor:
    """Ask each word's side information for new LLRs, given the extrinsic ones. Both hold the words in turn."""
    terms = join([decoder._terms for decoder in decoders], 1)
    extrinsic = torch.addcmul(terms[2], from_checks, terms[1]).split([decoder.state.length for decoder in decoders])
    kinds = defaultdict(list)
    answers: dict[int, Tensor] = {}
    for place, decoder in enumerate(decoders):
        kinds[getattr(type(decoder._side_information), "together", _in_turn)].append(place)
    for together, places in kinds.items():
        found = together(
            [decoders[place]._side_information for place in places], [extrinsic[place] for place in places]
        )
        answers.update(zip(places, found, strict=True))
    scaled = [answers[n] if each._gain == 1 else answers[n] * each._gain for n, each in enumerate(decoders)]
    return _weakened(join(scaled), terms)


def _in_turn(several: Sequence[SideInformation], from_checks: Sequence[Tensor]) -> list[Tensor]:
    return [as_llrs(each(extrinsic)) for each, extrinsic in zip(several, from_checks, strict=True)]


def _weakened(llr: Tensor, terms: Tensor) -> Tensor:
    """Limit the LLRs, scale them down beyond the knee, and put the plain bits in their place."""
    slope, unknown, plain = terms
    llr = llr.nan_to_num(0).clamp_(-STRONGEST_SIDE_LLR, STRONGEST_SIDE_LLR)
    return torch.addcmul(plain, llr.clamp(-_KNEE, _KNEE).lerp_(llr, slope), unknown)


def as_llrs(llr: Tensor) -> Tensor:
    """Promote half precision, in which a product of thousands of soft bits is lost."""
    if not llr.is_floating_point() or llr.dtype.itemsize < 2:
        raise DmvcError(f"LLRs must be floating-point numbers of 16 bits or more, not {llr.dtype}")
    return llr.float() if llr.dtype.itemsize == 2 else llr
