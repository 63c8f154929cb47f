"""What the decoder of one word asks for, and what it tries with the answers."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.attempt import Attempt, Effort, Round, SideInformation
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Bits, ParitySource, Reply, Request, crc
from dmvc_torch.ldpc.focus import Member


class UndecodableError(DmvcError):
    """All that the source has of a word did not lead to its CRC."""

    def __init__(self, message: str, from_checks: Tensor | None = None) -> None:
        super().__init__(message)
        self.from_checks = from_checks  # what the parity and the plain bits said in the first try, as LLRs [n]


@dataclass(frozen=True)
class Word:
    """A word to recover: its code, and LLRs [n] or a function that renews them (see `SideInformation`)."""

    code: LDPCA
    side_information: Tensor | SideInformation
    entropy: float | None = None  # in bits, if the bits hang together so that their own entropies overstate it


@dataclass(frozen=True)
class Pace:
    """How the requests of a word grow. Finer steps save parity, and cost time and round trips."""

    start: float = 0.95  # of the estimated entropy
    # Parity hardly lowers the doubt until it is nearly enough. Rows: doubt left, step as a share of the parity.
    steps: tuple[tuple[float, float], ...] = ((0.95, 0.06), (0.86, 0.03), (0.55, 0.016), (0.0, 0.025))
    effort: Effort = Effort()
    lead: float = -2.0  # added to the start, in roots of the entropy
    toll: float = 0.0  # about what a round trip is worth, in bits

    def afar(self) -> "Pace":
        """The same over a link. Streams received there depend on these numbers, found on the training scenes."""
        return replace(self, steps=tuple((doubt, 2 * step) for doubt, step in self.steps), lead=4.0, toll=200.0)

    def first(self, entropy: float) -> int:
        """It lies on a coarse grid, so that other arithmetic finds the same count."""
        first = self.start * entropy + self.lead * math.sqrt(entropy)
        return int(2 ** (round(32 * math.log2(first)) / 32)) if first >= 1 else 0


_PARITY_PER_BIT = 1.25  # of entropy, for nearly uniform bits: so from 0.8 bit up, the plain bit is cheaper
_SMALLEST_STEP = 3
_HOPELESS_FROM, _HOPELESS_STEP = 2.0, 0.08  # far beyond the estimate, the side information is wrong: hurry
_LOST_BELOW = 0.35  # an attempt that fails with so little doubt left has settled on wrong bits, and would stay there
_THOROUGH = Effort(gain=0.005, patience=6)
_RESCUES = (
    Effort(iterations=20, sure=12, gain=0.001, patience=15),
    Effort(iterations=20, sure=12, gain=0.001, patience=15, damping=0.3),
    *[Effort(iterations=n, sure=9, gain=0.002, patience=8, damping=d) for n in (5, 15) for d in (0, 0.15, 0.5)],
)
_NUDGES = tuple(
    1 + sign * size for size in (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.08) for sign in (1, -1)
)  # of the LLRs

# It yields requests, which get replies, and rounds, which get hard decisions. It returns the word.
Talk = Generator[Request | Round, Any, Bits]
_Try = Generator[Round, Any, Bits | None]


class Dialogue:
    """For the word with this number at the source."""

    def __init__(self, source: ParitySource, number: int, word: Word, pace: Pace) -> None:
        self.source, self._number, self._word, self._pace = source, number, word, pace
        self.attempt = self._begin()

    def ask(self) -> Talk:
        """With a live source."""
        number, attempt, length, m = self._number, self.attempt, self._word.code.length, 0
        remote = getattr(self.source, "remote", False)
        pace = self._pace.afar() if remote else self._pace
        if (plain := self._plain_bits()) < length:
            if plain:  # they hardly change the entropy of the other bits, so a link sends the first parity with them
                m = min(pace.first(float(attempt.bit_entropy[plain:].sum())), length - plain) if remote else 0
                attempt.learn((yield Request(number, m, plain)).plain)
            for m in self._rates(length - plain, pace):
                if (bits := (yield from self._run((yield Request(number, m, plain)), m, pace.effort))) is not None:
                    return bits
        return self._whole((yield Request(number, m, length)))

    def replay(self, retrace: bool, rescue: bool) -> Talk:
        """With a recording. It ends where one machine's arithmetic just succeeded, so another's may need a rescue."""
        length, said = self._word.code.length, None
        reply = yield Request(self._number, length, length)
        if len(reply.plain) == length:
            return self._whole(reply)
        for each in self._tries(reply, retrace, rescue):
            if (bits := (yield from each)) is not None:
                return bits
            said = self.attempt.from_checks if said is None else said
        raise UndecodableError(f"word {self._number} does not decode from its {len(reply.parity)} parity bits", said)

    def _tries(self, reply: Reply, retrace: bool, rescue: bool) -> Iterator[_Try]:
        """At the full count; along the live decoders' paths; with other efforts; along a path with other rounding."""
        held, generator = len(reply.parity), torch.Generator().manual_seed(0)

        def follow(pace: Pace, gain: float = 1.0) -> Iterator[_Try]:
            self.attempt = self._begin(gain, self.attempt.member)
            self.attempt.learn(reply.plain)
            return (self._run(reply, m, pace.effort) for m in self._rates(held, pace))

        if not retrace:
            self.attempt.learn(reply.plain)
            self.attempt.temper(held)
            yield self._run(reply, held, _THOROUGH)
        yield from follow(self._pace)
        if rescue:
            yield self._run(reply, held, _RESCUES[0])
            yield from follow(self._pace.afar())
            for effort in _RESCUES[1:]:
                self.attempt.restart(generator)
                yield self._run(reply, held, effort)
            for gain in _NUDGES:
                yield from follow(self._pace, gain)
                yield self._run(reply, held, _THOROUGH)

    def _plain_bits(self) -> int:
        """How many of the first bits cost less as they are than as parity."""
        word = self._word
        if word.entropy is not None:
            return word.code.length if _PARITY_PER_BIT * word.entropy >= word.code.length else 0
        return int(torch.nn.functional.pad(_PARITY_PER_BIT * self.attempt.bit_entropy - 1, (1, 0)).cumsum(0).argmax())

    def _rates(self, limit: int, pace: Pace) -> Iterator[int]:
        """Parity counts up to the limit."""
        attempt = self.attempt
        entropy = attempt.entropy if self._word.entropy is None else self._word.entropy
        m = pace.first(entropy)
        while m < limit:
            yield m
            share = next(step for doubt, step in pace.steps if attempt.doubt_left >= doubt)
            share *= 1 - m / self._word.code.length  # near the full rate, words differ less in what they need
            step = max(share * m, math.sqrt(pace.toll * share * m), _HOPELESS_STEP * (m - _HOPELESS_FROM * entropy))
            m += max(_SMALLEST_STEP, int(step + pace.toll / 4))
            if attempt.doubt_left < _LOST_BELOW:
                attempt.restart()
            attempt.temper(min(m, limit))
        yield limit

    def _begin(self, gain: float = 1.0, member: Member | None = None) -> Attempt:
        given = self._word.side_information
        return Attempt(self._word.code, (lambda _: given) if isinstance(given, Tensor) else given, gain, member)

    def _run(self, reply: Reply, m: int, effort: Effort) -> _Try:
        return self.attempt.run(reply, m, self.source.crc_bits, effort)

    def _whole(self, reply: Reply) -> Bits:
        if crc(reply.plain, self.source.crc_bits) != reply.crc:
            raise UndecodableError(f"the plain bits of word {self._number} do not have its CRC")
        return reply.plain
