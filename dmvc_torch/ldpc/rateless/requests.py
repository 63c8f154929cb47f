"""What to ask for: plain bits, a code, and more and more of its parity. And what to try on a recording."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.feedback import Reply, Request
from dmvc_torch.ldpc.rateless.code import LOADS, checks_at, degrees_of, design_for, guards_at, step_for
from dmvc_torch.ldpc.rateless.plan import VARIANTS, Effort, Try, needed
from dmvc_torch.ldpc.rateless.side import Summary
from dmvc_torch.ldpc.rateless.units import CLIP, LLR_UNIT


@dataclass(frozen=True)
class Pace:
    """How much time to spend on a word, to save parity."""

    search: Effort
    confirm: Effort  # from a fresh start. A replay's first try has this too, so streams depend on it
    strides: tuple[int, int, int, int]  # in steps of the grid, as the errors fall below each of `_STRIDES_FROM`
    spreads: float  # how far below the estimate to begin. Parity cannot be given back if the model was too unsure


_QUICK = Pace(Effort(40, 1), Effort(20, 2, wakings=2), (7, 5, 2, 1), 3)
_SHORT = Pace(Effort(4, 3), Effort(2, 6, wakings=3), (5, 3, 2, 1), 3.5)  # patience gains more there, and costs less
_THOROUGH = Pace(
    Effort(2, 4, wakings=1), Effort(1, 10, wakings=3), (3, 2, 1, 1), 4
)  # 1.5% less parity, in twice the time
LIMITED_FROM = {False: 1.15, True: 1.03}  # by `thorough`; a caller's model is more often far off. See `Planner`
_SHORT_BELOW, _THOROUGH_BELOW = 3000, 60_000  # checks
_REPLAYS = [Effort(1, 20, wakings=8, rounds=200, variant=n) for n in range(VARIANTS)]
_BLIND_TRIES = 6  # of a replay that does not look at its words
_RETRIED_BITS = 2_000_000  # a short word's outcome is more by chance, and its tries are cheaper
_FUTILE_FROM, _FUTILE_ABOVE = 3, 0.94  # after so many tries, one that leaves this share of the errors is the last
_CODING_COSTS = 22  # bits of a coded word beside its parity: its code, its counts and its CRC
_GUARDS, _MOST_GUARDS, _GUARDS_AT = 0.06, 0.03, 0.15  # first, in roots; as a share; more below this share of the errors
_LIKELIEST_BELOW = 2  # bits. Beyond, the likeliest word is seldom right, and each wrong one may pass its check
_SPARSE_BELOW = 0.003  # bits of entropy for each bit: of such a word, models often misjudge the entropy by a third
_STRIDES_FROM = (0.93, 0.86, 0.6)  # shares of the errors left
_LOST_BELOW = 0.01  # a decoder that fails twice with so few errors left has settled on wrong bits
_HASTY_LOAD = 0.08  # more, since a word that stalls at the start wastes less time than one that stalls on the way
_WRONG_FROM = 1.7  # times what a word should need: from here its side information is wrong, and the steps grow
_GROWTH, _CLOSE = (0.3, 0.1), 0.4  # by so much of the excess; the second below this share of the errors
# From so many requests, each stride is at least a share of the parity, since a batch waits for its slowest word.
_HURRY_FROM, _HURRY = 12, (0.05, 0.04, 0.015, 0.01)
_DOUBT = 1 - np.tanh(np.arange(CLIP) / (2 * LLR_UNIT)) ** 2  # by the size of an LLR

# It yields requests, which get replies, and tries, which get outcomes. It returns whether the word is verified.
Steps = Generator[Request | Try, Any, bool]


@dataclass(frozen=True)
class Word:
    """A word to recover."""

    place: int  # in its batch
    number: int  # at its source
    length: int
    crc_bits: int
    thorough: bool  # whether parity counts for more than time

    def pace(self, checks: float) -> Pace:
        if self.thorough and checks < _THOROUGH_BELOW:
            return _THOROUGH
        return _SHORT if checks < _SHORT_BELOW else _QUICK


def ask(word: Word, side: Summary, reply: Reply, round_trip_bits: float) -> Steps:
    """Ask a camera until the word decodes, or has come plain. A round trip is worth so many bits.

    reply: its plain bits, which the side information has taken in, and what an earlier pass has got.
    """
    plain, should = len(reply.plain), needed(side.entropy)
    code = reply.family if len(reply.parity) else choose_code(side, word.thorough)
    spread = 0.04 * side.entropy + 2 * math.sqrt(side.entropy)
    spread = max(spread, 0.2 * should * (side.entropy < _SPARSE_BELOW * word.length))
    leap = math.sqrt(2 * round_trip_bits * spread)  # the step at which the trips cost as much as asking too much
    first = should - spread * (0.5 if leap else word.pace(should).spreads)
    least = plain > 0 or side.entropy > _LIKELIEST_BELOW  # plain bits without parity are the whole word
    step = step_for(max(first, len(reply.parity), least), checks_at)
    guard_step = step_for(max(_GUARDS * math.sqrt(should) * (1 + 2 * bool(leap)), len(reply.guards)), guards_at)
    left, fresh, asked = 1.0, True, 0
    while (count := checks_at(step)) < (word.length - plain) / (1 + (count > 2 * should + 50)):
        reply = yield Request(word.number, count, plain, guards_at(guard_step) * bool(count), code)
        before, pace, asked = left, word.pace(count), asked + 1
        tried = Try(word.place, replace(reply, family=code), word.crc_bits, (pace.confirm,))
        outcome = (
            yield tried if fresh else replace(tried, efforts=(pace.confirm if leap else pace.search,), restart=False)
        )
        if outcome.verified and not fresh:  # a replay will start afresh, so that must succeed
            outcome, before = (yield tried), math.inf
        if outcome.verified:
            return True
        left = outcome.errors_left
        if guarded := left < _GUARDS_AT and guards_at(guard_step) < _MOST_GUARDS * count + 8:
            guard_step += 1 + (guards_at(guard_step) ** 2 < count)
        if count < should - 2.5 * spread and left > _STRIDES_FROM[2]:
            stride = 4 * pace.strides[1]
        else:
            stride = pace.strides[sum(left < each for each in _STRIDES_FROM)]
        stride *= not (guarded and left < _LOST_BELOW)  # only guards tell a codeword of low weight from the word
        fresh = not count or (left < _LOST_BELOW and before < _LOST_BELOW)
        share = _HURRY[sum(left < each for each in _STRIDES_FROM)] * (asked >= _HURRY_FROM * (1 + 2 * word.thorough))
        wanted = count + max(leap, share * count, _GROWTH[left < _CLOSE] * (count - _WRONG_FROM * should))
        step = max(step + stride, step_for(wanted, checks_at) * bool(stride))
    yield Request(word.number, 0, word.length, 0, code)
    return True


def replay(word: Word, reply: Reply, retries: bool, second_pass: bool) -> Steps:
    """Decode a recording. With the live decoder's side information, the first try takes that decoder's path."""
    tries = max(4, min(VARIANTS, _RETRIED_BITS // (len(reply.parity) + 1))) if retries else _FUTILE_FROM
    for done, effort in enumerate(_efforts(word, reply, tries)[second_pass:], start=1):
        outcome = yield Try(word.place, reply, word.crc_bits, (effort,), guess=done == 1)
        if outcome.verified or (done >= _FUTILE_FROM and outcome.errors_left > _FUTILE_ABOVE):
            break
    return outcome.verified


def blind_replay(word: Word, reply: Reply) -> Try:
    """Join a replay's first tries into one. Only the check over all symbols will tell how it went."""
    return Try(word.place, reply, word.crc_bits, _efforts(word, reply, _BLIND_TRIES))


def _efforts(word: Word, reply: Reply, count: int) -> tuple[Effort, ...]:
    return word.pace(len(reply.parity)).confirm, *_REPLAYS[: count - 1]


def choose_code(side: Summary, thorough: bool) -> int:
    """Choose the load that gives a check the right sum of uncertainty, 1 - tanh**2 over its edges.

    With more, belief propagation does not start. With less, it stalls on the way. The fit is to simulations.
    """
    should, design = needed(side.entropy) + 1, design_for(side.entropy)
    doubt = side.counts[:CLIP] @ _DOUBT / should
    wanted = min(4.75, 2.49 + 0.165 * math.log2(should), 0.46 * math.log2(should)) + 1.1 * (doubt - 0.8)
    wanted += _HASTY_LOAD * (not thorough and should > _SHORT_BELOW)
    return design * LOADS + int(np.abs(_mean_degrees(design) * doubt - wanted).argmin())


@cache
def _mean_degrees(design: int) -> NDArray[np.float64]:
    return np.array([degrees_of(design * LOADS + load).mean() for load in range(LOADS)])


def plain_bits(side: Summary, length: int, planes: int) -> int:
    """Count the bits of the low planes that cost less when they are sent plain than as parity."""
    if needed(side.entropy) + _CODING_COSTS >= length:
        return length
    count, price = length // planes, needed(side.entropy + 1) / (side.entropy + 1)
    return count * int((price * side.planes[:planes] > 1.02 * count).cumprod().sum())
