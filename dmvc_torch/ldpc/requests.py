"""The request loop: ask for parity until each word has its syndrome and its CRC."""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.attempt import Attempt, Effort, SideInformation
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import ParitySource, Reply, Request, crc


class UndecodableError(DmvcError):
    """All that the source has of a word did not lead to its CRC."""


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

_Dialogue = Generator[Request, Reply, Tensor]


@torch.no_grad()
def recover(
    words: Mapping[int, Word], source: ParitySource, pace: Pace = Pace(), retrace: bool = False
) -> dict[int, Tensor]:
    """Decode words, keyed by their number at the source, into uint8 bits [n]. Open words share each round trip.

    A recording is first decoded at its full count, which is quick; `retrace` skips that for the live decoder's path.
    """
    dialogues = {
        number: _ask(number, word, source.crc_bits, pace)
        if source.live
        else _replay(number, word, source.crc_bits, pace, retrace)
        for number, word in words.items()
    }
    requests = [next(dialogue) for dialogue in dialogues.values()]
    recovered = {}
    while requests:
        answered, requests = zip(requests, source.fetch(requests), strict=True), []
        for request, reply in answered:
            try:
                requests.append(dialogues[request.word].send(reply))
            except StopIteration as end:
                recovered[request.word] = end.value
    return {number: recovered[number] for number in words}


def _ask(number: int, word: Word, crc_bits: int, pace: Pace) -> _Dialogue:
    attempt, length, m = _begin(word, crc_bits), word.code.length, 0
    if (plain := _plain_bits(word, attempt)) < length:
        if plain:
            attempt.learn((yield Request(number, 0, plain)).plain)
        for m in _rates(word, attempt, length - plain, pace):
            if (bits := attempt.run((yield Request(number, m, plain)), m, pace.effort)) is not None:
                return bits
    return _whole(number, (yield Request(number, m, length)), crc_bits).to(attempt.device)


def _plain_bits(word: Word, attempt: Attempt) -> int:
    """How many of the first bits cost less as they are than as parity."""
    if word.entropy is not None:
        return word.code.length if _PARITY_PER_BIT * word.entropy >= word.code.length else 0
    return int(torch.nn.functional.pad(_PARITY_PER_BIT * attempt.bit_entropy - 1, (1, 0)).cumsum(0).argmax())


def _replay(number: int, word: Word, crc_bits: int, pace: Pace, retrace: bool) -> _Dialogue:
    """The recording ends where one machine's arithmetic just succeeded, so another's may need much more effort."""
    reply = yield Request(number, word.code.length, word.code.length)
    if len(reply.plain) == word.code.length:
        return _whole(number, reply, crc_bits).to(_begin(word, crc_bits).device)
    for bits in _tries(word, reply, crc_bits, pace, retrace):
        if bits is not None:
            return bits
    raise UndecodableError(f"word {number} does not decode from its {len(reply.parity)} parity bits")


def _tries(word: Word, reply: Reply, crc_bits: int, pace: Pace, retrace: bool) -> Iterator[Tensor | None]:
    """At the full count; along the live decoder's path; with other efforts; along that path with other rounding."""
    held, generator = len(reply.parity), torch.Generator().manual_seed(0)

    def begin(gain: float = 1.0) -> Attempt:
        attempt = _begin(word, crc_bits, gain)
        attempt.learn(reply.plain)
        return attempt

    def follow(attempt: Attempt) -> Iterator[Tensor | None]:
        return (attempt.run(reply, m, pace.effort) for m in _rates(word, attempt, held, pace))

    if not retrace:
        (attempt := begin()).temper(held)
        yield attempt.run(reply, held, _THOROUGH)
    yield from follow(attempt := begin())
    for effort in _RESCUES:
        yield attempt.run(reply, held, effort)
        attempt.restart(generator)
    for gain in _NUDGES:
        yield from follow(attempt := begin(gain))
        yield attempt.run(reply, held, _THOROUGH)


def _rates(word: Word, attempt: Attempt, limit: int, pace: Pace) -> Iterator[int]:
    """Parity counts up to the limit. The first lies on a coarse grid, so that other arithmetic finds the same one."""
    entropy = attempt.entropy if word.entropy is None else word.entropy
    first = pace.start * entropy - 2 * math.sqrt(entropy)
    m = int(2 ** (round(32 * math.log2(first)) / 32)) if first >= 1 else 0
    while m < limit:
        yield m
        share = next(step for doubt, step in pace.steps if attempt.doubt_left >= doubt)
        share *= 1 - m / len(attempt.bit_entropy)  # near the full rate, words differ less in what they need
        m += max(_SMALLEST_STEP, int(share * m), int(_HOPELESS_STEP * (m - _HOPELESS_FROM * entropy)))
        if attempt.doubt_left < _LOST_BELOW:
            attempt.restart()
        attempt.temper(min(m, limit))
    yield limit


def _begin(word: Word, crc_bits: int, gain: float = 1.0) -> Attempt:
    given = word.side_information
    return Attempt(word.code, lambda said: gain * (given if isinstance(given, Tensor) else given(said)), crc_bits)


def _whole(number: int, reply: Reply, crc_bits: int) -> Tensor:
    if crc(reply.plain, crc_bits) != reply.crc:
        raise UndecodableError(f"the plain bits of word {number} do not have its CRC")
    return torch.tensor(reply.plain)
