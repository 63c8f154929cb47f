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


@dataclass(frozen=True)
class Pace:
    """How the requests of a word grow. Finer steps save parity, and cost time and round trips."""

    start: float = 0.85  # of the estimated entropy
    far: float = 0.05  # the step, as a share of the parity so far, while that parity has hardly lowered the doubt
    near: float = 0.012  # the step once it has
    effort: Effort = Effort()


_PLAIN_ABOVE = 0.88  # entropy per bit from which parity would cost more than the bits themselves
_SMALLEST_STEP = 3
_NEAR_DOUBT = 0.72
_THOROUGH = Effort(gain=0.005, patience=6)
_RESCUES = (
    Effort(iterations=20, sure=12, gain=0.001, patience=15),
    Effort(iterations=20, sure=12, gain=0.001, patience=15, damping=0.3),
    *[Effort(iterations=n, sure=9, gain=0.002, patience=8, damping=d) for n in (5, 15) for d in (0, 0.15, 0.5)],
)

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
    attempt = _begin(word, crc_bits)
    m = 0
    if attempt.entropy < _PLAIN_ABOVE * word.code.length:
        for m in _rates(attempt, word.code.length, pace):
            bits = attempt.run((yield Request(number, m)), m, pace.effort)
            if bits is not None:
                return bits
    return _plain(number, word, (yield Request(number, m, plain=True)), crc_bits).to(attempt.device)


def _replay(number: int, word: Word, crc_bits: int, pace: Pace, retrace: bool) -> _Dialogue:
    """The recording ends where one machine's arithmetic just succeeded, so another's may need much more effort."""
    reply = yield Request(number, word.code.length)
    attempt, held = _begin(word, crc_bits), len(reply.parity)
    if reply.plain is not None:
        return _plain(number, word, reply, crc_bits).to(attempt.device)
    if not retrace:
        if (bits := attempt.run(reply, held, _THOROUGH)) is not None:
            return bits
        attempt = _begin(word, crc_bits)
    for m in _rates(attempt, held, pace):
        if (bits := attempt.run(reply, m, pace.effort)) is not None:
            return bits
    generator = torch.Generator().manual_seed(0)
    for effort in _RESCUES:
        if (bits := attempt.run(reply, held, effort)) is not None:
            return bits
        attempt = _begin(word, crc_bits)
        attempt.shake(generator)
    raise UndecodableError(f"word {number} does not decode from its {held} parity bits")


def _rates(attempt: Attempt, limit: int, pace: Pace) -> Iterator[int]:
    """Parity counts up to the limit. The first lies on a coarse grid, so that other arithmetic finds the same one."""
    first = pace.start * attempt.entropy - 2 * math.sqrt(attempt.entropy)
    m = int(2 ** (round(32 * math.log2(first)) / 32)) if first >= 1 else 0
    while m < limit:
        yield m
        share = pace.near if attempt.doubt_left < _NEAR_DOUBT else pace.far
        m += max(_SMALLEST_STEP, int(share * m))
    yield limit


def _begin(word: Word, crc_bits: int) -> Attempt:
    given = word.side_information
    return Attempt(word.code, (lambda _: given) if isinstance(given, Tensor) else given, crc_bits)


def _plain(number: int, word: Word, reply: Reply, crc_bits: int) -> Tensor:
    if reply.plain is None or len(reply.plain) != word.code.length or crc(reply.plain, crc_bits) != reply.crc:
        raise UndecodableError(f"the plain bits of word {number} do not have its CRC")
    return torch.tensor(reply.plain)
