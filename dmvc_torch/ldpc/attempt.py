"""One run of belief propagation on one word, whose parity and side information may grow while it runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Bits, Reply, crc
from dmvc_torch.ldpc.focus import Focus

# Takes what the checks say of the word's bits, as LLRs [n], or None to start afresh; returns LLRs [n] for the bits.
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


class Attempt:
    """The state of the decoder of one word."""

    _focus: Focus | None  # made by the first run after a start
    _generator: torch.Generator | None
    _doubt: float  # the expected number of wrong bits

    def __init__(self, code: LDPCA, side_information: SideInformation, crc_bits: int) -> None:
        self._code, self._side_information, self._crc_bits = code, side_information, crc_bits
        self._plain = torch.zeros(0)
        self._slope = _FIRST_SLOPE
        self._renew_first()
        self.device = self._first_llr.device

    @property
    def doubt_left(self) -> float:
        """The expected number of wrong bits, as a share of that before any parity."""
        return max(self._doubt, 0) / self._first_doubt  # the part outside the core is a difference, and may overshoot

    def learn(self, plain: Bits) -> None:
        """Take the first bits of the word as known."""
        if len(plain):
            self._plain = (1 - 2 * torch.tensor(plain).to(self._first_llr)) * _KNOWN_LLR
            self._renew_first()

    def restart(self, generator: torch.Generator | None = None) -> None:
        """Forget all messages. With a generator, start from random ones, to take another path."""
        self._side_information(None)
        self._start()
        self._generator = generator

    def temper(self, m: int) -> None:
        """Trust the side information no more than is plausible for a word that needs m parity bits."""
        while m > _TOO_SURE_FROM * self.entropy + 3 * math.sqrt(self.entropy) and self._slope > _LEAST_SLOPE:
            self._slope *= _SLOPE_FACTOR
            self._renew_first()

    def run(self, reply: Reply, m: int, effort: Effort) -> Tensor | None:
        """Go on with the first m parity bits. Returns the word, uint8 [n], if it has the syndrome and the CRC."""
        code = self._code
        if m == 0:
            return self._with_crc(self._first_llr, reply.crc)
        focus = self._focus or self._make_focus(effort.sure)
        merged, sent = code._merged(m, self.device), torch.tensor(reply.parity[:m], device=self.device)
        parity = 1 - 2 * code.syndrome(sent).to(self._first_llr.dtype)
        lowest, idle = self._doubt, 0
        while idle < effort.patience:
            iterations = effort.iterations // 2 if self.doubt_left > _FAR_ABOVE else effort.iterations
            core_doubt = _doubt(focus.iterate(merged, parity, iterations, effort.damping))
            if not effort.quiet * self._first_core_doubt < core_doubt < self._first_core_doubt:
                from_checks = code._from_graph(focus.from_checks())
                llr = self._prior(from_checks)
                belief = llr + from_checks
                word = self._with_crc(belief, reply.crc)
                if word is not None and torch.equal(code.encode(word[None])[0, :m], sent):
                    return word
                focus.renew(code._to_graph(llr), code._to_graph(belief))
                self._held_doubt = _doubt(belief) - core_doubt
            self._doubt = core_doubt + self._held_doubt
            if lowest > _NO_DOUBT and self._doubt < lowest * (1 - effort.gain):
                lowest, idle = self._doubt, 0
            else:
                idle += 1
        return None

    def _make_focus(self, sure: float) -> Focus:
        code = self._code
        self._focus = Focus(code._graph(code.length, self.device), code._to_graph(self._first_llr), sure)
        if self._generator is not None:
            self._focus.shake(self._generator)
        self._first_core_doubt = _doubt(self._focus.llr)
        self._held_doubt = self._doubt - self._first_core_doubt
        return self._focus

    def _renew_first(self) -> None:
        self._first_llr = self._prior(None)
        if len(self._plain):
            self._first_llr = self._prior(torch.zeros_like(self._first_llr))
        error = self._first_llr.abs().neg_().sigmoid_()
        self.bit_entropy = -(error * error.log2() + (1 - error) * (1 - error).log2())  # before any parity, [n]
        self.entropy = float(self.bit_entropy.sum())
        self._start()

    def _start(self) -> None:
        self._focus = self._generator = None
        self._first_doubt = self._doubt = _doubt(self._first_llr) + 1e-30

    def _prior(self, from_checks: Tensor | None) -> Tensor:
        """The side information's LLRs, with the plain bits in their place."""
        known = len(self._plain)
        if known and from_checks is not None:
            from_checks = torch.cat([self._plain, from_checks[known:]])
        llr = self._side_information(from_checks).nan_to_num(0).clamp_(-_STRONGEST_LLR, _STRONGEST_LLR)
        llr = llr.clamp(-_KNEE, _KNEE).lerp_(llr, self._slope)
        return torch.cat([self._plain, llr[known:]]) if known else llr

    def _with_crc(self, belief: Tensor, expected: int) -> Tensor | None:
        word = (belief < 0).byte()
        return word if crc(word.cpu().numpy(), self._crc_bits) == expected else None


def _doubt(belief: Tensor) -> float:
    return float(belief.abs().neg_().sigmoid_().sum())
