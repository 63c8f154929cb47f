"""One run of belief propagation on one word, whose parity and side information may grow while it runs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.feedback import Reply, crc
from dmvc_torch.ldpc.propagation import iterate_on_doubt

# Takes what the checks say of the word's bits, as LLRs [n], or None to start afresh; returns LLRs [n] for the bits.
SideInformation = Callable[[Tensor | None], Tensor]

_STRONGEST_LLR = 20.0  # two checks can still overturn a bit that the side information has wrong


@dataclass(frozen=True)
class Effort:
    """How hard to try at one rate. A round is some iterations, then an exchange with the side information."""

    iterations: int = 10
    sure: float = 7.0  # bits with a stronger belief are updated once per round
    gain: float = 0.04  # a round makes progress if it lowers the expected number of wrong bits by this share
    patience: int = 1  # rounds without progress before giving up
    damping: float = 0.0


class Attempt:
    """The state of the decoder of one word."""

    def __init__(self, code: LDPCA, side_information: SideInformation, crc_bits: int) -> None:
        self._code, self._side_information, self._crc_bits = code, side_information, crc_bits
        self._llr = self._in_graph(side_information(None))
        self.device = self._llr.device
        self._to_bits = self._llr.new_zeros(len(code.full_rate_check))
        error = (-self._llr.abs()).sigmoid()
        self.entropy = float(-(error * error.log2() + (1 - error) * (1 - error).log2()).sum())  # bits
        self._first_doubt = self._doubt = float(error.sum())

    @property
    def doubt_left(self) -> float:
        """The expected number of wrong bits, as a share of that before any parity."""
        return self._doubt / self._first_doubt

    def shake(self, generator: torch.Generator) -> None:
        """Start from random messages, to take another path than an attempt that failed."""
        self._to_bits = torch.randn(len(self._to_bits), generator=generator).to(self._llr) / 4

    def run(self, reply: Reply, m: int, effort: Effort) -> Tensor | None:
        """Go on with the first m parity bits. Returns the word, uint8 [n], if it has the syndrome and the CRC."""
        if m == 0:
            return self._verified(self._llr, reply.crc)
        graph = self._code._graph(m, self.device)
        syndrome = self._code.syndrome(torch.tensor(reply.parity[:m], device=self.device))
        parity = 1 - 2 * syndrome.to(self._llr.dtype)
        lowest, idle = self._doubt, 0
        while idle < effort.patience:
            self._to_bits = iterate_on_doubt(
                graph, self._llr, parity, self._to_bits, effort.iterations, effort.sure, effort.damping
            )
            from_checks = graph.sum_by_bit(self._to_bits)
            self._llr = self._in_graph(self._side_information(self._code._from_graph(from_checks)))
            belief = self._llr + from_checks
            self._doubt = float((-belief.abs()).sigmoid().sum())
            word = self._verified(belief, reply.crc)
            if word is not None and torch.equal(graph.syndrome((belief < 0).byte(), m), syndrome):
                return word
            if self._doubt < lowest * (1 - effort.gain) and lowest > 1e-3:
                lowest, idle = self._doubt, 0
            else:
                idle += 1
        return None

    def _verified(self, belief: Tensor, expected: int) -> Tensor | None:
        word = self._code._from_graph((belief < 0).byte())
        return word if crc(word.cpu().numpy(), self._crc_bits) == expected else None

    def _in_graph(self, llr: Tensor) -> Tensor:
        return self._code._to_graph(llr.detach().nan_to_num(0).clamp_(-_STRONGEST_LLR, _STRONGEST_LLR))
