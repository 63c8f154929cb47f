"""The decoder of one word: which bits get edges, how far to trust the side information, and when to give up."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cache
from types import ModuleType

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.code import degrees_of, kind_of
from dmvc_torch.ldpc.rateless.graph import (
    BUSY_LAYERS,
    FIXED,
    QUIET_LAYERS,
    SYMBOLS,
    WOKEN,
    Graph,
    Job,
    Outcome,
    Patience,
    Rate,
    SideInformation,
    Trust,
)
from dmvc_torch.ldpc.rateless.units import (
    CLIP,
    ERROR_UNIT,
    FULL_GAIN,
    GAIN_BITS,
    KNOWN,
    LLR_UNIT,
    PHI_UNIT,
    STRONGEST,
    WAKE_TRUST,
)

_LEAST_GAIN, _MOST_GAIN = 2, 24
_LIMITS = LLR_UNIT * np.array([18, 11, 9, 7, 6, 5, 4, 3, 2])
_AS_IF = (1, 1.004, 0.996, 1.06, 0.94)  # times the parity, in further tries: a live decoder may have rounded otherwise
_SHARPER_BELOW = 0.85  # of what a word should need: if it decodes with less, its model is not sure enough
_ERROR = 1 / (1 + np.exp(np.outer(np.arange(_MOST_GAIN + 1) / FULL_GAIN, np.arange(KNOWN) / LLR_UNIT)))  # [gain, LLR]
_ENTROPY = -(_ERROR * np.log(_ERROR) + (1 - _ERROR) * np.log1p(-_ERROR)) / math.log(2)

# A bit is quiet, and then idle, from this LLR on, if no more than this share of the expected errors lies beyond it.
_QUIET, _IDLE = (4.0, 0.1), (9.0, 0.001)
_QUIET_PER_BUSY, _FEW_BITS = 7, 20000  # but the quiet bits are at most so many times the busy ones, and so many more
_UNFORESEEN = 0.2  # errors among the idle bits beyond what their model expects
_WAKE_AT = 0.55  # a decoder that stalls with less than this share of the errors left looks at the idle bits
_WAKE_ALL_AT = 0.05  # it looks at those that are all but ruled out only at first, below this, or with a limit
_NOISE_FALLS_AT, _LEAST_NOISE = 0.3, 0.5  # below that share of the errors, the idle bits' noise falls too, to this
_LEAST_LIMITED_NOISE = 0.02  # a limit makes that noise large, and half of it would keep the last errors in place
_MOST_WAKINGS, _WAKE_AGAIN = 8, 0.85  # in one attempt; a look is worth it once the errors have fallen to this share
_NEAR = 0.3  # the share of the errors left from which the syndrome is checked
_POWER = 0.85  # the LLRs are scaled down until they claim this power of the parity's excess over what they should need

Attempt = Generator[Job, Outcome, Tensor | None]  # it returns the word's bits, if they have the syndrome and the CRC


@dataclass(frozen=True)
class Effort:
    """How hard to try at one rate. See `Patience`."""

    progress: int
    strikes: int
    wakings: int = 0  # that it tries without progress
    rounds: int = 100
    variant: int = 0  # of the order of the layers and of the trust, so that a further try takes another path


def needed(entropy: float) -> float:
    """Estimate the parity that a word needs, if its side information is right. Fitted to simulations."""
    return 1.03 * entropy + 3 * math.sqrt(entropy)


class Decoder:
    """Belief propagation for one word, whose parity may grow. engine: `propagation`, or its kernels."""

    graph: Graph | None = None
    errors_left = 1.0  # expected, as a share of those before any parity

    def __init__(
        self,
        code: int,
        side: SideInformation,
        engine: ModuleType,
        accepts: Callable[[Tensor], bool],
        limited_from: float,
    ) -> None:
        """limited_from: so many times the parity that the word should need, from which its LLRs get a limit."""
        self._limited_from = limited_from
        self._code, self._side, self._engine, self._accepts = code, side, engine, accepts
        self._counts = side.counts
        self._entropies = _ENTROPY @ self._counts
        self._fresh: Graph | None = None

    def restart(self) -> None:
        """Forget all messages."""
        self.graph = None

    def attempt(self, parity: Bits, guards: Bits, effort: Effort) -> Attempt:
        """Go on with this much parity."""
        if not len(parity):
            return bits if self._accepts(bits := self._side.llrs[:-1] < 0) else None
        trust = self._trust(len(parity) * _AS_IF[effort.variant % len(_AS_IF)])
        graph = self.graph = self.graph if self.graph and self.graph.trust == trust else self._start(trust)
        first_errors, schedule = self._errors(trust).sum() + 1e-9, _schedule(effort.variant)
        near = int((_NEAR * first_errors + 1) * ERROR_UNIT)
        least_noise = _LEAST_LIMITED_NOISE if trust.limit < STRONGEST else _LEAST_NOISE
        for wakings in range(_MOST_WAKINGS):
            before, quieter = self.errors_left, min(1, max(self.errors_left / _NOISE_FALLS_AT, least_noise))
            rate = Rate.of((parity, guards), (quieter * self._noise[0], quieter * self._noise[1]), graph.bits.device)
            lowest = 2**50 if before >= 1 else int(before * first_errors * ERROR_UNIT)
            patience = Patience(schedule, effort.progress, effort.strikes, near, lowest, effort.rounds)
            outcome = yield graph, rate, patience
            self.errors_left = outcome.errors / ERROR_UNIT / first_errors
            if not outcome.failing:
                return bits if self._accepts(bits := self.decisions()) else None
            due = (
                wakings < effort.wakings + (self.errors_left < _WAKE_ALL_AT) or self.errors_left < _WAKE_AGAIN * before
            )
            if not (due and (self.errors_left < _WAKE_AT or first_errors < 1) and self._wake(graph, rate)):
                break
        return None

    def decisions(self) -> Tensor:
        """The likeliest value of each bit, bool [bits]."""
        if (graph := self.graph) is None:
            return self._side.llrs[:-1] < 0
        own = graph.bits[: graph.layers[FIXED]]
        beliefs = graph.priors.index_select(0, own) + graph.extrinsic.index_select(0, own)
        return (self._side.llrs[:-1] < 0).index_copy_(0, own.long(), beliefs < 0)

    def _trust(self, count: float) -> Trust:
        """A model that meets unfamiliar data is too sure of itself, or not enough. Fit its entropy to the parity.

        It may be a little off everywhere, which a gain mends, or far off in a few places, which a limit does. Each
        gets half of a large excess. Both move in coarse steps, since a change is a restart.
        """
        share = count / needed(entropy := self._side.entropy + 1)
        excess = entropy * (share**_POWER - 1 if share > 1 else min(0, share / _SHARPER_BELOW - 1))
        if not excess:
            return Trust(FULL_GAIN, STRONGEST)
        by_limit = entropy * max(0, (share / self._limited_from) ** _POWER - 1) / 2
        wanted = self._entropies[FULL_GAIN] + excess - by_limit
        gain = max(_LEAST_GAIN, 2 * int(np.abs(self._entropies[::2] - wanted).argmin()))
        added = (_ENTROPY[FULL_GAIN, _LIMITS, None] - _ENTROPY[gain]).clip(min=0) @ self._counts
        return Trust(gain, int(_LIMITS[max(0, (added < by_limit).sum() - 1)]))

    def _errors(self, trust: Trust) -> NDArray[np.float64]:
        """Count the expected errors by the size of their LLR."""
        return _ERROR[trust.gain].clip(min=_ERROR[FULL_GAIN, trust.limit]) * self._counts

    def _start(self, trust: Trust) -> Graph:
        if self._fresh is None or self._fresh.trust != trust:
            self._fresh = self._build(trust)
        fresh, self.errors_left, self._looks = self._fresh, 1.0, 0
        return replace(fresh, **{name: getattr(fresh, name).clone() for name in ("messages", "priors", "extrinsic")})

    def _build(self, trust: Trust) -> Graph:
        llrs, degrees, errors = self._side.llrs, degrees_of(self._code), self._errors(trust)
        beyond = errors[::-1].cumsum()[::-1]
        quiet_from, self._idle_from = (
            min(KNOWN, max(int(least * LLR_UNIT * FULL_GAIN / trust.gain), int((beyond > share * beyond[0]).sum())))
            for least, share in (_QUIET, _IDLE)
        )
        within = self._counts.cumsum()
        affordable = int((within <= _QUIET_PER_BUSY * within[quiet_from - 1] + _FEW_BITS).sum())
        self._idle_from = max(quiet_from, min(self._idle_from, affordable))
        idle = 2 * PHI_UNIT * (errors[self._idle_from :].sum() + _UNFORESEEN * self._counts[self._idle_from :].any())
        self._noise = idle * degrees.mean(), idle * (degrees == 2).mean()
        bits = (llrs[:-1] < self._idle_from).nonzero()[:, 0]
        sizes = llrs.index_select(0, bits).abs()
        layer = torch.where(sizes < quiet_from, bits % BUSY_LAYERS, BUSY_LAYERS + bits % QUIET_LAYERS)
        layer.masked_fill_(sizes >= self._idle_from, FIXED)
        by_degree = torch.from_numpy(np.diff(degrees, prepend=2).astype(bool).cumsum()).to(bits.device)
        keys = 4 * layer + by_degree.index_select(0, kind_of(bits))  # by degree too, so that a kernel's loops repeat
        bits = bits.index_select(0, keys.byte().argsort(stable=True))
        layers = (0, *torch.bincount(layer, minlength=FIXED + 1).cumsum(0).tolist())
        priors = (llrs.clamp(-STRONGEST, STRONGEST) * trust.gain >> GAIN_BITS).clamp_(-trust.limit, trust.limit)
        first = priors.index_select(0, bits)
        first[layers[FIXED] :] = -CLIP
        starts, places, messages = self._engine.edges(self._code, bits := bits.int(), first)
        extrinsic = torch.zeros_like(priors)
        return Graph(self._side, trust, bits, layers, starts, places, messages, priors, extrinsic, bits[:0])

    def _wake(self, graph: Graph, rate: Rate) -> bool:
        """Give edges to the idle bits that their checks speak against. Returns whether there were any."""
        at_all = not self._looks or self.errors_left < _WAKE_ALL_AT or graph.trust.limit < STRONGEST
        sizes = range(self._idle_from, KNOWN if at_all else STRONGEST)
        if not self._counts[sizes.start : sizes.stop].any():
            return False
        self._looks, woken = self._looks + 1, graph.bits[graph.layers[WOKEN] : graph.layers[FIXED]]
        found = self._engine.doubted(self._code, graph, rate, sizes, self._looks % 2)
        if len(found := found[~torch.isin(found, woken, assume_unique=True)]):
            self._add(graph, found)
        return len(found) > 0

    def _add(self, graph: Graph, found: Tensor) -> None:
        graph.priors[found] = graph.priors[found].clamp(-WAKE_TRUST, WAKE_TRUST)
        ones = found[self._side.llrs[found] < 0]  # these are in the fixed layer, where a second copy cancels them
        bits, llrs = (
            torch.cat([found, ones]),
            torch.cat([graph.priors[found], graph.priors.new_full(ones.shape, -CLIP)]),
        )
        starts, places, messages = self._engine.edges(self._code, bits, llrs)
        place = graph.layers[FIXED]
        edge = int(graph.starts[place])
        graph.bits = torch.cat([graph.bits[:place], bits, graph.bits[place:]])
        graph.starts = torch.cat([graph.starts[:place], starts[:-1] + edge, graph.starts[place:] + len(places)])
        graph.places = torch.cat([graph.places[:edge], places, graph.places[edge:]])
        graph.messages = torch.cat([graph.messages[:edge], messages, graph.messages[edge:]])
        graph.layers = (*graph.layers[:FIXED], place + len(found), len(graph.bits))


@cache
def _schedule(variant: int) -> tuple[int, ...]:
    """A round has one iteration for each quiet layer, and renews the symbol nodes once."""
    busy, layers = list(range(BUSY_LAYERS)), []
    for quiet in range(QUIET_LAYERS):
        for place in range(1, BUSY_LAYERS) if variant else ():
            other = kind_of(variant * 31 + quiet * 7 + place) % (place + 1)
            busy[place], busy[other] = busy[other], busy[place]
        layers += [*busy, BUSY_LAYERS + quiet, WOKEN, *[SYMBOLS] * (quiet == 1)]
    return tuple(layers)
