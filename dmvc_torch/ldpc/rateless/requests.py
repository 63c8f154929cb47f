"""What to ask for: plain bits, a code, and more and more of its parity. And what to try on a recording."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.ldpc.feedback import Reply, Request
from dmvc_torch.ldpc.rateless.code import (
    KINDS,
    LOADS,
    checks_at,
    degrees_of,
    design_for,
    guards_at,
    kind_of,
    step_for,
    word_crc,
)
from dmvc_torch.ldpc.rateless.decoder import Decoder, Effort, needed
from dmvc_torch.ldpc.rateless.graph import Job, SideInformation, entropy_of
from dmvc_torch.ldpc.rateless.units import CLIP, LLR_UNIT


@dataclass(frozen=True)
class Pace:
    """How much time to spend on a word, to save parity."""

    search: Effort
    confirm: Effort  # from a fresh start. A replay's first try has this too, so streams depend on it
    strides: tuple[int, int, int]  # in steps of the grid: well below the estimate, with no progress, and with some
    spreads: float  # how far below the estimate to begin. Parity cannot be given back if the model was too unsure


_QUICK = Pace(Effort(40, 1), Effort(20, 2, wakings=2), (8, 5, 2), 3)
_SHORT = Pace(Effort(4, 3), Effort(2, 6, wakings=3), (3, 3, 1), 3.5)  # patience gains more there, and costs less
_THOROUGH = Pace(Effort(2, 4, wakings=1), Effort(1, 10, wakings=3), (2, 2, 1), 4)  # 1.5% less parity, in twice the time
_LIMITED_FROM = {
    False: 1.15,
    True: 1.03,
}  # see `Decoder`; a caller's model is more often far off than the shipped prior
_SHORT_BELOW, _THOROUGH_BELOW = 3000, 200_000  # checks; uncertain bits, which take the time
_REPLAY = Effort(1, 20, wakings=8, rounds=200)
_RETRIES, _RETRIED_BITS = 120, 2_000_000  # a short word's outcome is more by chance, and its tries are cheaper
_FUTILE_FROM, _FUTILE_ABOVE = 3, 0.94  # after so many tries, one that leaves this share of the errors is the last
_CODING_COSTS = 22  # bits of a coded word beside its parity: its code, its counts and its CRC
_GUARDS, _MOST_GUARDS, _GUARDS_AT = 0.06, 0.03, 0.15  # first, in roots; as a share; more below this share of the errors
_SPARSE_BELOW = 0.003  # bits of entropy for each bit: of such a word, models often misjudge the entropy by a third
_MOVING, _FAR = 0.93, 0.86  # the steps are finest once a step leaves this share of the errors, and coarse above that
_LOST_BELOW = 0.01  # a decoder that fails twice with so few errors left has settled on wrong bits
_HASTY_LOAD = 0.08  # more, since a word that stalls at the start wastes less time than one that stalls on the way
_WRONG_FROM = 1.25  # times what a word should need: from here its side information is wrong, and the steps grow
_GROWTH, _CLOSE_GROWTH, _CLOSE = 0.3, 0.1, 0.4  # by so much of the excess; less below this share of the errors
_DOUBT = np.float32(1 - np.tanh(np.arange(CLIP) / (2 * LLR_UNIT)) ** 2)  # by the size of an LLR

# It yields requests, which get replies, and jobs, which get outcomes. It returns the bits, and whether they check.
Steps = Generator[Request | Job, Any, tuple[Tensor, bool]]


@dataclass(frozen=True)
class Word:
    """A word to recover."""

    number: int  # at its source
    planes: int
    side: SideInformation
    given: Callable[[Tensor], SideInformation]  # the same, once its first bits are known
    engine: ModuleType
    crc_bits: int
    thorough: bool  # whether parity counts for more than time

    @property
    def length(self) -> int:
        return len(self.side.llrs) - 1

    def pace(self, checks: float) -> Pace:
        if self.thorough and self.side.counts[: 7 * LLR_UNIT].sum() < _THOROUGH_BELOW:
            return _THOROUGH
        return _SHORT if checks < _SHORT_BELOW else _QUICK

    def plain(self, reply: Reply) -> Tensor:
        return torch.from_numpy(reply.plain.astype(bool)).to(self.side.llrs.device)

    def side_after(self, reply: Reply) -> SideInformation:
        return self.given(self.plain(reply)) if len(reply.plain) else self.side

    def decoder(self, side: SideInformation, reply: Reply) -> Decoder:
        def accepts(bits: Tensor) -> bool:
            return word_crc(np.flatnonzero(bits.cpu().numpy())) % 2**self.crc_bits == reply.crc

        return Decoder(reply.family, side, self.engine, accepts, _LIMITED_FROM[self.thorough])


def ask(word: Word, sent: Reply, round_trip_bits: float) -> Steps:
    """Ask a camera until the word decodes. sent: what an earlier pass has got. A round trip is worth so many bits."""
    reply, number = sent, word.number
    if not sent.size and (plain := _plain_bits(word)):
        reply = yield Request(number, 0, plain)
    if (plain := len(reply.plain)) == word.length:
        return word.plain(reply), True
    side = word.side_after(reply)
    code, should = reply.family if len(reply.parity) else choose_code(side, word.thorough), needed(side.entropy)
    decoder, spread = word.decoder(side, replace(reply, family=code)), 0.04 * side.entropy + 2 * math.sqrt(side.entropy)
    spread = max(spread, 0.2 * should * (side.entropy < _SPARSE_BELOW * word.length))
    leap = math.sqrt(2 * round_trip_bits * spread)  # the step at which the trips cost as much as asking too much
    first = should - spread * (0.5 if leap else word.pace(should).spreads)
    step = step_for(max(first, len(reply.parity), plain > 0), checks_at)  # plain bits without parity are the whole word
    guard_step = step_for(max(_GUARDS * math.sqrt(should) * (1 + 2 * bool(leap)), len(reply.guards)), guards_at)
    while (count := checks_at(step)) < (word.length - plain) / (1 + (count > 2 * should + 50)):
        reply = yield Request(number, count, plain, guards_at(guard_step) * bool(count), code)
        before, fresh, pace = decoder.errors_left, decoder.graph is None, word.pace(count)
        bits = yield from decoder.attempt(reply.parity, reply.guards, pace.confirm if leap or fresh else pace.search)
        if bits is not None and not fresh:  # a replay will start afresh, so that must succeed
            decoder.restart()
            bits = yield from decoder.attempt(reply.parity, reply.guards, pace.confirm)
            before = math.inf
        if bits is not None:
            return bits, True
        if decoder.errors_left < _GUARDS_AT and guards_at(guard_step) < _MOST_GUARDS * count + 8:
            guard_step += 1 + (guards_at(guard_step) ** 2 < count)
        if decoder.errors_left < _LOST_BELOW and before < _LOST_BELOW:
            decoder.restart()
        if decoder.errors_left < _MOVING * before and not fresh:
            stride = 1
        elif count < should - spread / 2 and decoder.errors_left > 0.5:
            stride = pace.strides[0] * (1 + 3 * (count < should - 2.5 * spread))
        else:
            stride = pace.strides[1 if decoder.errors_left > _FAR else 2]
        growth = _CLOSE_GROWTH if decoder.errors_left < _CLOSE else _GROWTH
        step = max(step + stride, step_for(count + max(leap, growth * (count - _WRONG_FROM * should)), checks_at))
    return word.plain((yield Request(number, 0, word.length, 0, code))), True


def replay(word: Word, reply: Reply, retries: bool, second_pass: bool) -> Steps:
    """Decode a recording. With the live decoder's side information, the first try takes that decoder's path."""
    if len(reply.plain) == word.length:
        return word.plain(reply), True
    decoder, count, guess = word.decoder(word.side_after(reply), reply), len(reply.parity), None
    tries = max(4, min(_RETRIES, _RETRIED_BITS // (count + 1))) if retries else _FUTILE_FROM
    efforts = [word.pace(count).confirm, *(replace(_REPLAY, variant=n) for n in range(tries - 1))]
    for done, effort in enumerate(efforts[second_pass:], start=1):
        decoder.restart()
        if (bits := (yield from decoder.attempt(reply.parity, reply.guards, effort))) is not None:
            return bits, True
        guess = decoder.decisions() if guess is None else guess
        if done >= _FUTILE_FROM and decoder.errors_left > _FUTILE_ABOVE:
            break
    assert guess is not None
    return guess, False


def choose_code(side: SideInformation, thorough: bool) -> int:
    """Choose the load that gives a check the right sum of uncertainty, 1 - tanh**2 over its edges.

    With more, belief propagation does not start. With less, it stalls on the way. The fit is to simulations.
    """
    should, design = needed(side.entropy) + 1, design_for(side.entropy)
    sizes = side.llrs.abs().cpu().numpy()
    bits = np.flatnonzero(sizes < CLIP)
    by_kind = np.bincount(kind_of(bits), _DOUBT.take(sizes.take(bits)), KINDS) / should
    wanted = min(4.75, 2.49 + 0.165 * math.log2(should), 0.46 * math.log2(should)) + 1.1 * (by_kind.sum() - 0.8)
    wanted += _HASTY_LOAD * (not thorough and should > _SHORT_BELOW)
    return min(range(design * LOADS, (design + 1) * LOADS), key=lambda code: abs(degrees_of(code) @ by_kind - wanted))


def _plain_bits(word: Word) -> int:
    """Count the bits of the low planes that cost less when they are sent plain than as parity."""
    if needed(word.side.entropy) + _CODING_COSTS >= word.length:
        return word.length
    count, price = word.length // word.planes, needed(word.side.entropy + 1) / (word.side.entropy + 1)
    if price * word.side.entropy < count:
        return 0
    entropies = entropy_of(word.side.llrs[:-1]).view(word.planes, -1).mean(1)
    return count * int((price * entropies > 1.02).cumprod(0).sum())
