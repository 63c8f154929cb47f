"""A try's plan: how hard to work, how far to trust the side information, and which bits get edges."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.devices import upload
from dmvc_torch.ldpc.feedback import Reply
from dmvc_torch.ldpc.rateless.code import degrees_of, kind_of
from dmvc_torch.ldpc.rateless.units import (
    ENTROPY_UNIT,
    ERROR_UNIT,
    FULL_GAIN,
    KNOWN,
    LLR_UNIT,
    PHI_UNIT,
    entropy_of,
)
from dmvc_torch.transform.constants import table

BUSY_LAYERS, QUIET_LAYERS = 6, 4
WOKEN = BUSY_LAYERS + QUIET_LAYERS  # the layer of the bits that were idle at first
FIXED = WOKEN + 1  # that of the set bits which take no part
SYMBOLS = -1  # in a schedule: the update of the symbol nodes
VARIANTS = 120

# These shares are of the errors that were expected before any parity, in hundredths.
NEAR = 30  # from here, the syndrome is checked
WAKE_AT = 55  # a decoder that stalls below this looks at the idle bits
WAKE_ALL_AT = 5  # it looks at those that are all but ruled out only at first, below this, or with a limit
NOISE_FALLS_AT = 30  # below this, the idle bits' noise falls with the errors
LEAST_NOISE, LEAST_LIMITED_NOISE = 50, 2  # of that noise. A limit makes it large, and half would keep the last errors
MOST_WAKINGS, WAKE_AGAIN = 8, 85  # in one try; a look is worth it once the errors have fallen to this share

_GAINS = np.arange(2, 25, 2)
_LIMITS = LLR_UNIT * np.array([18, 11, 9, 7, 6, 5, 4, 3, 2])
_FULL = _GAINS.tolist().index(FULL_GAIN)
_AS_IF = (1, 1.004, 0.996, 1.06, 0.94)  # times the parity, in further tries: a live decoder may have rounded otherwise
_SHARPER_BELOW = 0.85  # of what a word should need: if it decodes with less, its model is not sure enough
_POWER = 0.85  # the LLRs are scaled down until they claim this power of the parity's excess over what they should need
# A bit is quiet, and then idle, from this LLR on, if no more than one in so many expected errors lies beyond it.
_QUIET, _IDLE = (4, 10), (9, 1000)
_QUIET_PER_BUSY, _FEW_BITS = 7, 20000  # but the quiet bits are at most so many times the busy ones, and so many more
_UNFORESEEN = 0.2  # errors among the idle bits beyond what their model expects
_FINE_UNIT = 2**34  # of errors here. Whole numbers, since a GPU sums floats in any order


@dataclass(frozen=True)
class Effort:
    """How hard to try at one rate. A round that brings no progress is a strike."""

    progress: int  # in 1024ths of the expected errors
    strikes: int  # in a row
    wakings: int = 0  # that it tries without progress
    rounds: int = 100
    variant: int = 0  # of the order of the layers and of the trust, so that a further try takes another path


@dataclass(frozen=True)
class Try:
    """Work on one word with what has arrived of it."""

    word: int  # its place in the batch
    reply: Reply
    crc_bits: int
    efforts: tuple[Effort, ...]  # in turn, until one succeeds. Those after the first start afresh
    restart: bool = True  # or go on with the messages of the last try, if that had the same gain and limit
    guess: bool = False  # whether to keep the first effort's likeliest bits if it fails


class Plan(NamedTuple):
    """A row from the `Planner`. The side information is scaled by a gain, and then held within a limit."""

    gain: int
    limit: int
    quiet_from: int  # sizes of LLRs; see `Graph`
    idle_from: int
    noise: int  # the phi of all idle edges among the checks,
    guard_noise: int  # and among the guards
    errors: int  # expected before any parity, in `units`; at least 1


def needed(entropy: Any) -> Any:
    """Estimate the parity that a word needs, if its side information is right. Fitted to simulations."""
    return 1.03 * entropy + 3 * entropy**0.5


class Planner:
    """Plans tries for some words, on the device of their `SideInformation.statistics`.

    limited_from: so many times the parity that a word should need, from which its LLRs get a limit.
    """

    def __init__(self, statistics: Tensor, limited_from: float) -> None:
        self._counts, self._limited_from = statistics[:, :KNOWN], limited_from
        self._entropy = statistics[:, KNOWN].double() / ENTROPY_UNIT + 1
        by_trust = self._counts.double() @ table(statistics.device, torch.float64, _entropies)
        self._sums, self._known = by_trust.view(len(statistics), len(_GAINS), -1), dict[Hashable, list[int]]()

    def __call__(self, tries: Sequence[Try]) -> Tensor:
        """Plan tries that have equally many efforts. Returns int64 [tries, efforts, fields]."""
        rows = [
            (
                each.word,
                len(each.reply.parity) * _AS_IF[effort.variant % len(_AS_IF)],
                *_edges_per_bit(each.reply.family),
            )
            for each in tries
            for effort in each.efforts
        ]
        words = (given := upload(np.array(rows, np.float64), self._counts.device))[:, 0].long()
        trust = _trust(self._sums[words], self._entropy[words], given[:, 1], self._limited_from)
        if trust.device.type != "cpu":
            return _plans(self._counts[words], trust, given[:, 2:]).view(len(tries), -1, len(Plan._fields))
        keys = [(row[0], *row[2:], each) for row, each in zip(rows, trust.tolist(), strict=True)]
        if new := [place for place, key in enumerate(keys) if key not in self._known]:
            found = _plans(self._counts[words[new]], trust[new], given[new, 2:]).tolist()
            self._known |= {keys[place]: each for place, each in zip(new, found, strict=True)}
        return torch.from_numpy(
            np.array([self._known[each] for each in keys]).reshape(len(tries), -1, len(Plan._fields))
        )


def _plans(counts: Tensor, trust: Tensor, edges_per_bit: Tensor) -> Tensor:
    errors, fixed = (table(counts.device, torch.int64, each).index_select(0, trust) for each in (_errors, _by_trust))
    within, (gain_and_limit, least) = counts.cumsum(1), fixed.chunk(2, 1)
    total = (before := (errors * counts).cumsum(1))[:, -1:]
    shares = table(counts.device, torch.int64, np.array, (_QUIET[1], _IDLE[1]))
    ends = torch.searchsorted(before, total - total // shares) + (total > 0)
    quiet, idle = ends.maximum(least).clamp_(max=KNOWN).chunk(2, 1)
    affordable = torch.searchsorted(within, _QUIET_PER_BUSY * within.gather(1, quiet - 1) + _FEW_BITS, right=True)
    idle = quiet.maximum(idle.minimum(affordable))
    unforeseen = (within.gather(1, idle - 1) < within[:, -1:]) * int(_UNFORESEEN * _FINE_UNIT)
    noise = ((total - before.gather(1, idle - 1) + unforeseen) * edges_per_bit * (2 * PHI_UNIT / _FINE_UNIT)).long()
    return torch.cat([gain_and_limit, quiet, idle, noise, total // (_FINE_UNIT // ERROR_UNIT) + 1], 1)


def _trust(sums: Tensor, entropy: Tensor, parity: Tensor, limited_from: float) -> Tensor:
    """A model that meets unfamiliar data is too sure of itself, or not enough. Fit its entropy to the parity.

    It may be a little off everywhere, which a gain mends, or far off in a few places, which a limit does. Each gets
    half of a large excess. Both move in coarse steps, since a change is a restart. Returns rows of `_by_trust`.
    """
    share = parity / needed(entropy)
    excess = entropy * ((share.clamp(min=1) ** _POWER - 1) + (share / _SHARPER_BELOW - 1).clamp_(max=0))
    by_limit = entropy * ((share / limited_from).clamp_(min=1) ** _POWER - 1) / 2
    wanted = sums[:, _FULL, 0] + excess - by_limit
    gain = (sums[:, :, 0] - wanted[:, None]).abs_().argmin(1).masked_fill_(excess == 0, _FULL)
    added = sums.gather(1, gain.view(-1, 1, 1).expand(-1, 1, sums.shape[2]))[:, 0, 2:]
    return gain * len(_LIMITS) + (added < by_limit[:, None]).sum(1)


@cache
def _edges_per_bit(code: int) -> tuple[float, float]:
    return float(degrees_of(code).mean()), float((degrees_of(code) == 2).mean())


def _scaled() -> NDArray[Any]:
    """The sizes of LLRs after each gain, [gains, 1, sizes]."""
    return np.outer(_GAINS / FULL_GAIN, np.arange(KNOWN))[:, None]


def _entropies() -> NDArray[np.float64]:
    """By the size of an LLR, and then for each gain: its entropy, and what each limit adds to that."""
    own = entropy_of(_scaled())
    return np.concatenate([own, (entropy_of(_LIMITS[:, None]) - own).clip(min=0)], 1).reshape(-1, KNOWN).T.copy()


def _errors() -> NDArray[np.int64]:
    """For each gain and limit, the chance of an error by the size of an LLR."""
    sizes = np.minimum(_scaled(), _LIMITS[:, None]).reshape(-1, KNOWN)
    return np.rint(_FINE_UNIT / (1 + np.exp(sizes / LLR_UNIT))).astype(np.int64)


def _by_trust() -> list[list[int]]:
    """For each gain and limit: those, and the least sizes that are quiet and idle."""
    return [
        [gain, limit, *(least * LLR_UNIT * FULL_GAIN // gain for least, _ in (_QUIET, _IDLE))]
        for gain in _GAINS.tolist()
        for limit in _LIMITS.tolist()
    ]


@cache
def schedule_of(variant: int) -> tuple[int, ...]:
    """A round has one iteration for each quiet layer, and renews the symbol nodes once."""
    busy, layers = list(range(BUSY_LAYERS)), []
    for quiet in range(QUIET_LAYERS):
        for place in range(1, BUSY_LAYERS) if variant else ():
            other = kind_of(variant * 31 + quiet * 7 + place) % (place + 1)
            busy[place], busy[other] = busy[other], busy[place]
        layers += [*busy, BUSY_LAYERS + quiet, WOKEN, *[SYMBOLS] * (quiet == 1)]
    return tuple(layers)
