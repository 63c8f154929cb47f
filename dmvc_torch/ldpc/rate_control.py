"""Rate control for one word: how much parity to ask for next, and what to try when a recording does not decode."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.checksum import Bits, crc
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource, Recording, Reply, Request
from dmvc_torch.ldpc.layered_decoder import Attempt, LayeredDecoder, LayeredPolicy
from dmvc_torch.ldpc.method import Method
from dmvc_torch.ldpc.symbols import SymbolTable
from dmvc_torch.ldpc.word_decoder import IterationPolicy, Round, SideInformation, WordDecoder, WordState, as_llrs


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
class RequestPolicy:
    """How the requests of a word grow. Finer steps save parity, and cost time and round trips."""

    start: float = 0.95  # of the estimated entropy
    # The expected errors hardly fall until the parity is nearly enough. Rows: their share left, and the relative step.
    steps: tuple[tuple[float, float], ...] = ((0.95, 0.06), (0.86, 0.03), (0.55, 0.016), (0.0, 0.025))
    iteration: IterationPolicy = IterationPolicy()
    lead: float = -2.0  # added to the start, in roots of the entropy
    round_trip_bits: float = 0.0  # about what a round trip is worth, in bits
    parity_per_bit: float = 1.25  # of entropy, for nearly uniform bits: so from 0.8 bit up, the plain bit is cheaper
    layered: LayeredPolicy = LayeredPolicy()  # `iteration` serves only recordings that were flooded
    link_boost: float = 0.0  # from 0 to 1: how much more a link asks for at once, to save round trips
    long: bool = False  # whether the words are of a stage that the schedule "split" floods

    @classmethod
    def for_long_words(cls) -> "RequestPolicy":
        """Return a policy with finer steps, for words that differ little in what they need beyond their information."""
        return cls(0.9, ((0.98, 0.05), (0.95, 0.03), (0.86, 0.016), (0.0, 0.008)), parity_per_bit=1.1)

    def for_link(self) -> "RequestPolicy":
        """Return the policy with larger steps, for a link. Streams received there depend on its numbers."""
        steps = tuple((errors, max(2 * step, 0.07 * self.link_boost)) for errors, step in self.steps)
        start, lead, price = self.start + 0.08 * self.link_boost, 4 + 5 * self.link_boost, 200 * (1 + self.link_boost)
        return replace(self, start=start, steps=steps, lead=lead, round_trip_bits=price)

    def first(self, entropy: float) -> int:
        """Choose the first parity count. It lies on a coarse grid, so that other arithmetic finds the same."""
        first = self.start * entropy + self.lead * math.sqrt(entropy)
        return int(2 ** (round(32 * math.log2(first)) / 32)) if first >= 1 else 0


_SMALLEST_STEP = 3
_HOPELESS_FROM, _HOPELESS_STEP = 2.0, 0.08  # far beyond the estimate, the side information is wrong: hurry
_LOST_BELOW = 0.35  # a decoder that fails with so few expected errors left has settled on wrong bits
_THOROUGH = IterationPolicy(gain=0.005, patience=6)
_RESCUES = (
    IterationPolicy(iterations=20, active_below=12, gain=0.001, patience=15),
    IterationPolicy(iterations=20, active_below=12, gain=0.001, patience=15, damping=0.3),
    *[IterationPolicy(n, 9, gain=0.002, patience=8, damping=d) for n in (5, 15) for d in (0, 0.15, 0.5)],
)
_LLR_GAINS = tuple(1 + sign * size for size in (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.08) for sign in (1, -1))

# It yields requests, which get replies, and work, which gets hard decisions. It returns the word.
Requests = Generator[Request | Round | Attempt, Any, Bits]
_Try = Generator[Round | Attempt, Any, Bits | None]


class RateController:
    """Drives the decoder of one word, which has this number at the source."""

    decoder: WordDecoder | LayeredDecoder
    _state: WordState | None = None

    def __init__(self, source: ParitySource, number: int, word: Word, policy: RequestPolicy) -> None:
        self.source, self._number, self._word, self._policy = source, number, word, policy
        given = word.side_information
        self._side_information = _Fixed(given) if isinstance(given, Tensor) else given
        self.first = as_llrs(self._side_information(None))
        self._compiled = runs_compiled()  # on the host, whatever the device: a GPU would spend its time on launches
        self.decoder = self._layered()

    @property
    def in_any_thread(self) -> bool:
        """Whether the decoder's work is all in kernels, which release the GIL, and none is in the caller's code."""
        has_table = isinstance(self.decoder, LayeredDecoder) and self.decoder.table is not None
        return self._compiled and has_table and self.first.device.type == "cpu"

    def ask(self) -> Requests:
        """Request more and more parity from a live source, until the word decodes."""
        number, decoder, length, m = self._number, self.decoder, self._word.code.length, 0
        remote = getattr(self.source, "remote", False)
        policy = self._policy.for_link() if remote else self._policy
        if (plain := self._plain_bits()) < length:
            if plain:  # they hardly change the entropy of the other bits, so a link sends the first parity with them
                m = min(policy.first(float(decoder.bit_entropy[plain:].sum())), length - plain) if remote else 0
                decoder.learn((yield Request(number, m, plain)).plain)
            for tries, m in enumerate(self._rates(length - plain, policy)):
                reply = yield Request(number, m, plain)
                bits = yield from self._run(reply, m, policy.layered)
                if bits is not None and tries:  # a replay will start afresh, so that must succeed
                    decoder.restart()
                    bits = yield from self._run(reply, m, policy.layered.for_confirming())
                if bits is not None:
                    return bits
        return self._whole((yield Request(number, m, length)))

    def replay(self, retrace: bool) -> Requests:
        """Decode a recording. It ends where one machine just succeeded, so another may need more tries."""
        length, extrinsic, source = self._word.code.length, None, cast(Recording, self.source)
        reply = yield Request(self._number, length, length)
        if len(reply.plain) == length:
            return self._whole(reply)
        if source.method is None:
            tries = self._tries_by_trial(reply, retrace or source.second_pass, source.retries)
        else:
            tries = self._tries_of(source.method, reply, source)
        for each in tries:
            if (bits := (yield from each)) is not None:
                return bits
            extrinsic = self.decoder.from_checks if extrinsic is None else extrinsic
        raise UndecodableError(
            f"word {self._number} does not decode from its {len(reply.parity)} parity bits", extrinsic
        )

    def _tries_of(self, method: Method, reply: Reply, source: Recording) -> Iterator[_Try]:
        """Repeat what the live decoder did. The further tries, on its schedule, are for other rounding."""
        policy = self._policy.for_link() if method.link else self._policy
        if method.is_layered(policy.long):
            self._restart_layered(reply)
            thorough, *others = policy.layered.for_replaying()
            at_once = len(reply.parity) <= next(self._rates(self._word.code.length, policy))  # and so not confirmed
            first = [policy.layered, thorough] if at_once else [thorough]
            chosen = [*others, *first] if source.second_pass else [*first, *others * source.retries]
            yield from (self._layered_try(reply, each) for each in chosen)
            return
        if source.second_pass:
            yield self._flooding_try(reply)
        yield from self._retraced(reply, policy)
        if source.retries:
            yield self._run(reply, len(reply.parity), _RESCUES[0])
            yield self._flooding_try(reply)
            yield from self._restarts(reply)
            yield from self._with_other_gains(reply, policy)

    def _tries_by_trial(self, reply: Reply, retrace: bool, retries: bool) -> Iterator[_Try]:
        """For a recording that names no method, such as a budgeted stream: repeat what each schedule does."""
        thorough, *others = self._policy.layered.for_replaying()
        if self._compiled:
            yield self._layered_try(reply, thorough)
        if not retrace:
            yield self._flooding_try(reply)
        if not self._compiled and not retrace:
            yield self._layered_try(reply, thorough)
        yield from self._retraced(reply, self._policy)
        if not self._compiled and retrace:
            yield self._layered_try(reply, thorough)
            yield from self._retraced(reply, self._policy) if retries else ()
        if retries:
            yield self._run(reply, len(reply.parity), _RESCUES[0])
            yield from self._retraced(reply, self._policy.for_link())
            yield from self._restarts(reply)
            yield from (self._layered_try(reply, each) for each in others)
            yield from self._with_other_gains(reply, self._policy)

    def _restart_layered(self, reply: Reply) -> None:
        if not isinstance(self.decoder, LayeredDecoder):
            self.decoder = self._layered()
        self.decoder.learn(reply.plain)
        self.decoder.restart()

    def _restart_flooding(self, reply: Reply, gain: float = 1.0) -> WordDecoder:
        self.decoder = decoder = self._flooding(gain)
        decoder.learn(reply.plain)
        return decoder

    def _layered_try(self, reply: Reply, policy: LayeredPolicy) -> _Try:
        self._restart_layered(reply)
        return self._run(reply, len(reply.parity), policy)

    def _flooding_try(self, reply: Reply) -> _Try:
        self._restart_flooding(reply).weaken_llrs(len(reply.parity))
        return self._run(reply, len(reply.parity), _THOROUGH)

    def _retraced(self, reply: Reply, policy: RequestPolicy, gain: float = 1.0) -> Iterator[_Try]:
        """Flood at each of the live decoder's rates in turn, since its messages carried over."""
        self._restart_flooding(reply, gain)
        return (self._run(reply, m, policy.iteration) for m in self._rates(len(reply.parity), policy))

    def _restarts(self, reply: Reply) -> Iterator[_Try]:
        generator = torch.Generator().manual_seed(0)
        for iteration in _RESCUES[1:]:
            cast(WordDecoder, self.decoder).restart(generator)
            yield self._run(reply, len(reply.parity), iteration)

    def _with_other_gains(self, reply: Reply, policy: RequestPolicy) -> Iterator[_Try]:
        for gain in _LLR_GAINS:
            yield from self._retraced(reply, policy, gain)
            yield self._run(reply, len(reply.parity), _THOROUGH)

    def _plain_bits(self) -> int:
        """Count the leading bits that cost less when they are sent plain than as parity."""
        word, cost = self._word, self._policy.parity_per_bit
        if word.entropy is not None:
            return word.code.length if cost * word.entropy >= word.code.length else 0
        return int(torch.nn.functional.pad(cost * self.decoder.bit_entropy - 1, (1, 0)).cumsum(0).argmax())

    def _rates(self, limit: int, policy: RequestPolicy) -> Iterator[int]:
        """Yield the rising parity counts, up to the limit."""
        decoder = self.decoder
        entropy = decoder.entropy if self._word.entropy is None else self._word.entropy
        m = policy.first(entropy)
        while m < limit:
            yield m
            share = next(step for errors, step in policy.steps if decoder.errors_left >= errors)
            share *= 1 - m / self._word.code.length  # near the full rate, words differ less in what they need
            step = max(
                share * m,
                math.sqrt(policy.round_trip_bits * share * m),
                _HOPELESS_STEP * (m - _HOPELESS_FROM * entropy),
            )
            m += max(_SMALLEST_STEP, int(step + policy.round_trip_bits / 4))
            if isinstance(decoder, WordDecoder):
                if decoder.errors_left < _LOST_BELOW:
                    decoder.restart()
                decoder.weaken_llrs(min(m, limit))
        yield limit

    def _flooding(self, gain: float = 1.0) -> WordDecoder:
        decoder = WordDecoder(self._word.code, self._side_information, gain, self._state)
        self._state = decoder.state
        return decoder

    def _layered(self) -> LayeredDecoder:
        return LayeredDecoder(self._word.code, self._side_information, self.first, self._word.entropy, self._compiled)

    def _run(self, reply: Reply, m: int, policy: Any) -> _Try:
        return self.decoder.run(reply, m, self.source.crc_bits, policy)

    def _whole(self, reply: Reply) -> Bits:
        if crc(reply.plain, self.source.crc_bits) != reply.crc:
            raise UndecodableError(f"the plain bits of word {self._number} do not have its CRC")
        return reply.plain


class _Fixed:
    """LLRs that nothing renews, as `SideInformation`."""

    def __init__(self, llr: Tensor) -> None:
        self._llr = llr

    @property
    def table(self) -> SymbolTable:
        return SymbolTable(self._llr.new_zeros(1, 0, dtype=torch.int64), self._llr.new_zeros(0, 2))

    def __call__(self, _: Tensor | None) -> Tensor:
        return self._llr
