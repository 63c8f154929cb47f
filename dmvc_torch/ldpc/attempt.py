"""One run of belief propagation on one word, whose parity and side information may grow while it runs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Bits, Reply, crc
from dmvc_torch.ldpc.propagation import iterate_on_doubt

# Takes what the checks say of the word's bits, as LLRs [n], or None to start afresh; returns LLRs [n] for the bits.
SideInformation = Callable[[Tensor | None], Tensor]

_STRONGEST_LLR = 20.0  # two checks can still overturn a bit that the side information has wrong
_KNOWN_LLR = 60.0
_FAR_ABOVE = 0.9  # with so much doubt left, the messages settle in few iterations
_NO_DOUBT = 1e-3


@dataclass(frozen=True)
class Effort:
    """How hard to try at one rate. A round is some iterations, then an exchange with the side information."""

    iterations: int = 12
    sure: float = 6.0  # bits with a stronger belief are updated once per round
    gain: float = 0.06  # a round makes progress if it lowers the expected number of wrong bits by this share
    patience: int = 1  # rounds without progress before giving up
    damping: float = 0.15  # calms the short cycles of a short word


class Attempt:
    """The state of the decoder of one word."""

    def __init__(self, code: LDPCA, side_information: SideInformation, crc_bits: int) -> None:
        self._code, self._side_information, self._crc_bits = code, side_information, crc_bits
        self._plain = torch.zeros(0)
        self._first_llr = self._prior(None)
        self.device = self._first_llr.device
        self._start()

    def bit_entropy(self) -> Tensor:
        """Of each bit before any parity, [n]."""
        error = (-self._first_llr.abs()).sigmoid()
        return -(error * error.log2() + (1 - error) * (1 - error).log2())

    @property
    def doubt_left(self) -> float:
        """The expected number of wrong bits, as a share of that before any parity."""
        return self._doubt / self._first_doubt

    def learn(self, plain: Bits) -> None:
        """Take the first bits of the word as known."""
        if len(plain):
            self._plain = (1 - 2 * torch.tensor(plain).to(self._first_llr)) * _KNOWN_LLR
            self._first_llr = self._prior(torch.zeros_like(self._first_llr))
            self._start()

    def restart(self, generator: torch.Generator | None = None) -> None:
        """Forget all messages. With a generator, start from random ones, to take another path."""
        self._side_information(None)
        self._start()
        if generator is not None:
            self._to_bits = torch.randn(len(self._to_bits), generator=generator).to(self._llr) / 4

    def run(self, reply: Reply, m: int, effort: Effort) -> Tensor | None:
        """Go on with the first m parity bits. Returns the word, uint8 [n], if it has the syndrome and the CRC."""
        if m == 0:
            return self._with_crc(self._first_llr, reply.crc)
        graph = self._code._graph(m, self.device)
        syndrome = self._code.syndrome(torch.tensor(reply.parity[:m], device=self.device))
        parity = 1 - 2 * syndrome.to(self._llr.dtype)
        lowest, idle = self._doubt, 0
        while idle < effort.patience:
            iterations = effort.iterations // 2 if self.doubt_left > _FAR_ABOVE else effort.iterations
            self._to_bits = iterate_on_doubt(
                graph, self._llr, parity, self._to_bits, iterations, effort.sure, effort.damping
            )
            from_checks = self._code._from_graph(graph.sum_by_bit(self._to_bits))
            llr = self._prior(from_checks)
            self._llr, belief = self._code._to_graph(llr), llr + from_checks
            self._doubt = _doubt(belief)
            word = self._with_crc(belief, reply.crc)
            if word is not None and torch.equal(graph.syndrome(self._code._to_graph(word), m), syndrome):
                return word
            if lowest > _NO_DOUBT and self._doubt < lowest * (1 - effort.gain):
                lowest, idle = self._doubt, 0
            else:
                idle += 1
        return None

    def _start(self) -> None:
        self._llr = self._code._to_graph(self._first_llr)
        self._to_bits = self._llr.new_zeros(len(self._code.full_rate_check))
        self._first_doubt = self._doubt = _doubt(self._first_llr) + 1e-30

    def _prior(self, from_checks: Tensor | None) -> Tensor:
        """The side information's LLRs, with the plain bits in their place."""
        known = len(self._plain)
        if known and from_checks is not None:
            from_checks = torch.cat([self._plain, from_checks[known:]])
        llr = self._side_information(from_checks).nan_to_num(0).clamp_(-_STRONGEST_LLR, _STRONGEST_LLR)
        return torch.cat([self._plain, llr[known:]]) if known else llr

    def _with_crc(self, belief: Tensor, expected: int) -> Tensor | None:
        word = (belief < 0).byte()
        return word if crc(word.cpu().numpy(), self._crc_bits) == expected else None


def _doubt(belief: Tensor) -> float:
    return float(belief.abs().neg_().sigmoid_().sum())
