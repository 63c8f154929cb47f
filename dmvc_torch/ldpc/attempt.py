"""One try at one word, whose parity and side information may grow while it runs. `rounds` does its arithmetic."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Bits, Reply, crc
from dmvc_torch.ldpc.focus import Member, Rate, error_probability
from dmvc_torch.ldpc.graph import join

# Takes what the checks say of the word's bits, as LLRs [n], or None to start afresh; returns LLRs [n] for the bits.
# If its class has a method `together(several, from_checks)`, that answers for several words at once.
SideInformation = Callable[[Tensor | None], Tensor]

_STRONGEST_LLR = 20.0  # two checks can still overturn a bit that the side information has wrong
_KNOWN_LLR = 60.0
_FAR_ABOVE = 0.9  # with so much doubt left, the messages settle in few iterations
_NO_DOUBT = 1e-3
# A bit that is surely wrong costs far more parity than its information, so LLRs beyond a knee count less: a little
# at first, and more once the parity far exceeds the entropy that they claim.
_KNEE, _FIRST_SLOPE, _SLOPE_FACTOR, _LEAST_SLOPE = 4.0, 0.92, 0.87, 0.4
_TOO_SURE_FROM = 1.4


@dataclass(frozen=True)
class Effort:
    """How hard to try at one rate. A round is some iterations, then an exchange with the side information."""

    iterations: int = 12
    sure: float = 6.0  # bits with a stronger belief are updated once per round
    gain: float = 0.06  # a round makes progress if it lowers the expected number of wrong bits by this share
    patience: int = 1  # rounds without progress before giving up
    damping: float = 0.15  # calms the short cycles of a short word
    quiet: float = 0.7  # with so much of its doubt left, the core has no news for the sure bits or the side information


@dataclass(frozen=True)
class Round:
    """What an attempt asks to have computed. The answer is the hard decisions, or None if there was no news."""

    attempt: "Attempt"
    rate: Rate
    iterations: int
    effort: Effort


class Attempt:
    """The state of the decoder of one word. Its LLRs are multiplied by gain. member: that of an earlier attempt."""

    llr: Tensor  # from the side information, [n]
    belief: Tensor
    changed: bool  # those two, since the last round
    sure: float | None  # set by the first run after a start
    _first_core_doubt: float | None  # set by the first round
    _doubt: float  # the expected number of wrong bits

    def __init__(
        self, code: LDPCA, side_information: SideInformation, gain: float = 1.0, member: Member | None = None
    ) -> None:
        self._code, self._side_information, self._gain = code, side_information, gain
        self._slope, self._known = _FIRST_SLOPE, False
        first = side_information(None)
        self.member = member or Member(code, first)
        self._terms = first.new_zeros(3, code.length)  # the slope, 1 where a bit is not plain, and a plain bit's LLR
        self._terms[1] = 1
        self._renew_first(first)

    @property
    def doubt_left(self) -> float:
        """The expected number of wrong bits, as a share of that before any parity."""
        return max(self._doubt, 0) / self._first_doubt  # the part outside the core is a difference, and may overshoot

    @property
    def from_checks(self) -> Tensor:
        """The beliefs without the side information."""
        return torch.addcmul(self._terms[2], self.belief - self.llr, self._terms[1])

    def learn(self, plain: Bits) -> None:
        """Take the first bits of the word as known."""
        if len(plain):
            self._terms[1, : len(plain)], self._known = 0, True
            self._terms[2, : len(plain)] = torch.from_numpy((1 - 2.0 * plain) * _KNOWN_LLR).to(self._terms)
            self._renew_first()

    def restart(self, generator: torch.Generator | None = None) -> None:
        """Forget all messages. With a generator, start from random ones, to take another path."""
        self._side_information(None)
        self._start(generator)

    def temper(self, m: int) -> None:
        """Trust the side information no more than is plausible for a word that needs m parity bits."""
        while m > _TOO_SURE_FROM * self.entropy + 3 * math.sqrt(self.entropy) and self._slope > _LEAST_SLOPE:
            self._slope *= _SLOPE_FACTOR
            self._renew_first()

    def run(self, reply: Reply, m: int, crc_bits: int, effort: Effort) -> Generator[Round, Bits | None, Bits | None]:
        """Go on with the first m parity bits. Returns the word if it has the syndrome and the CRC."""
        sent = reply.parity[:m]

        def fits(word: Bits) -> bool:
            if crc(word, crc_bits) != reply.crc:
                return False
            return not m or np.array_equal(self._code._sparse.encode(word.view(np.bool_)[None])[0, :m], sent)

        if m == 0:
            return first if fits(first := (self._first_llr < 0).byte().cpu().numpy()) else None
        self.sure, rate = self.sure or effort.sure, Rate.of(self.member, sent)
        lowest, idle = self._doubt, 0
        while idle < effort.patience:
            iterations = effort.iterations // 2 if self.doubt_left > _FAR_ABOVE else effort.iterations
            if (word := (yield Round(self, rate, iterations, effort))) is not None and fits(word):
                return word
            if lowest > _NO_DOUBT and self._doubt < lowest * (1 - effort.gain):
                lowest, idle = self._doubt, 0
            else:
                idle += 1
        return None

    def take_iterations(self, core_doubt: float, first_core_doubt: float, effort: Effort) -> bool:
        """Takes the doubt in the core, with and without the checks. Returns whether the core has news."""
        if self._first_core_doubt is None:
            self._first_core_doubt, self._held_doubt = first_core_doubt, self._doubt - first_core_doubt
        self._core_doubt, self._doubt, self.changed = core_doubt, core_doubt + self._held_doubt, False
        return not effort.quiet * self._first_core_doubt < core_doubt < self._first_core_doubt

    def take_exchange(self, llr: Tensor, belief: Tensor, doubt: float) -> None:
        self.llr, self.belief, self.changed = llr, belief, True
        self._doubt, self._held_doubt = doubt, doubt - self._core_doubt

    def _renew_first(self, first: Tensor | None = None) -> None:
        self._terms[0] = self._slope
        first = self._side_information(None) if first is None else first
        self._first_llr = (
            exchange([self], torch.zeros_like(first)) if self._known else _tempered(self._gain * first, self._terms)
        )
        error = error_probability(self._first_llr)
        self.bit_entropy = -(error * error.log2() + (1 - error) * (1 - error).log2())  # before any parity, [n]
        self.entropy, doubt = torch.stack([self.bit_entropy.sum(), error.sum()]).tolist()
        self._first_doubt = doubt + 1e-30
        self._start()

    def _start(self, generator: torch.Generator | None = None) -> None:
        self.member.forget(generator)
        self.llr, self.belief, self.changed = self._first_llr, self._first_llr, True
        self.sure = self._first_core_doubt = None
        self._doubt = self._first_doubt


def exchange(attempts: Sequence[Attempt], from_checks: Tensor) -> Tensor:
    """What the side information answers to the checks. Both are LLRs of one word after the other."""
    terms = join([attempt._terms for attempt in attempts], 1)
    said = torch.addcmul(terms[2], from_checks, terms[1]).split([attempt.member.length for attempt in attempts])
    kinds = defaultdict(list)
    answers: dict[int, Tensor] = {}
    for place, attempt in enumerate(attempts):
        kinds[getattr(type(attempt._side_information), "together", _in_turn)].append(place)
    for together, places in kinds.items():
        found = together([attempts[place]._side_information for place in places], [said[place] for place in places])
        answers.update(zip(places, found, strict=True))
    scaled = [answers[n] if each._gain == 1 else answers[n] * each._gain for n, each in enumerate(attempts)]
    return _tempered(join(scaled), terms)


def _in_turn(several: Sequence[SideInformation], from_checks: Sequence[Tensor]) -> list[Tensor]:
    return [each(said) for each, said in zip(several, from_checks, strict=True)]


def _tempered(llr: Tensor, terms: Tensor) -> Tensor:
    """With the plain bits in their place."""
    slope, unknown, plain = terms
    llr = llr.nan_to_num(0).clamp_(-_STRONGEST_LLR, _STRONGEST_LLR)
    return torch.addcmul(plain, llr.clamp(-_KNEE, _KNEE).lerp_(llr, slope), unknown)
