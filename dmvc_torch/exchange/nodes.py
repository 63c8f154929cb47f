"""A word of indices in tensor code: its code, and symbol nodes for the bits that `binarisation` gives it."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dmvc_torch.exchange.binarisation import Indices, planes_between, to_bits
from dmvc_torch.exchange.families import FAMILIES
from dmvc_torch.ldpc import LDPCA, bits_to_symbol, gray_bits, gray_levels, symbol_to_bits
from dmvc_torch.ldpc.code import HashedCode
from dmvc_torch.ldpc.feedback import protect_all
from dmvc_torch.ldpc.graph import join
from dmvc_torch.ldpc.hashed import Profile
from dmvc_torch.ldpc.symbols import SymbolTable
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord

# Side information for indices, in rising order: [symbols, levels], not necessarily normalised. A function renews
# it from what the parity says of each index, or starts afresh from None.
Probabilities = Tensor | Callable[[Tensor | None], Tensor]

_UNCERTAIN_BELOW = 5.0  # an LLR
FLOOR = 1e-7  # of a symbol's probability is spread over all levels, so that no index is ever ruled out


# Building a code costs ten times its use. The latest are kept: a tile's and a few more, or all those of small frames.
_KEPT_CODES, _KEPT_BITS = 20, 4_000_000
_KEPT_HASHED_BITS, _BITS_PER_CODE = 1_500_000, 1000  # hashed codes are cheaper to build, and of any length
_codes: dict[tuple[int, int], LDPCA] = {}
_hashed = _codes.copy()


def code_for(length: int, family: int) -> LDPCA:
    kind = FAMILIES[family]
    codes, least, most_bits = (
        (_hashed, 0, _KEPT_HASHED_BITS) if isinstance(kind, Profile) else (_codes, _KEPT_CODES, _KEPT_BITS)
    )
    if (code := codes.pop((length, family), None)) is None:
        kept = list(codes)
        code = HashedCode(length, kind) if isinstance(kind, Profile) else LDPCA(length, kind[0], guard=kind[1])
        while kept and len(kept) >= least and length + sum(bits + _BITS_PER_CODE for bits, _ in kept) > most_bits:
            codes.pop(kept.pop(0), None)
    codes[length, family] = code
    return code


def encode_words(indices: Indices, planes: int, family: int) -> list[StoredWord]:
    """Compute the parity, the plain bits and the CRC of words with the indices [words, symbols]."""
    if not planes or not indices.size:
        return [EMPTY_WORD] * len(indices)
    held = protect_all(code_for(indices.shape[1] * planes, family), to_bits(indices, planes))
    return [StoredWord(planes, each.crc, each.parity, each.plain, family) for each in held]


def planes_needed(indices: Tensor) -> int:
    return planes_between(int(indices.min()), int(indices.max())) if indices.numel() else 0


def to_indices(bits: Tensor, planes: int) -> Tensor:
    half = 2 ** (planes - 1)
    return (gray_levels(bits.view(planes, -1).flip(0).T) ^ half) - half


class SymbolNodes:
    """Turns side information for indices into that for the bits of their word (an `ldpc` `SideInformation`)."""

    def __init__(self, probabilities: Probabilities, planes: int) -> None:
        self._renew = None if isinstance(probabilities, Tensor) else probabilities
        self._planes = planes
        self._first = _floored(probabilities if isinstance(probabilities, Tensor) else probabilities(None))
        zero = torch.full((), 2 ** (planes - 1), device=self._first.device)
        self._sign = 1 - 2 * gray_bits(zero, planes).flip(0)[:, None].to(self._first)  # rising order to modulo order
        self._first_llr = self._to_bits(self._first, None)
        # With one uncertain bit, a symbol's other bits tell it nothing new. Most symbols are such.
        coupled = ((self._first_llr.abs() < _UNCERTAIN_BELOW).sum(0) > 1).nonzero()[:, 0]
        self._coupled_probabilities = self._first[coupled]
        self._coupled = coupled + len(self._first) * torch.arange(planes, device=coupled.device)[:, None]  # their bits

    @property
    def table(self) -> SymbolTable | None:
        """The symbols with several uncertain bits, unless a function renews their probabilities."""
        if self._renew is not None:
            return None
        half = 2 ** (self._planes - 1)
        level = torch.arange(2 * half, device=self._first.device)
        by_pattern = torch.empty_like(level).scatter_(0, level ^ level >> 1, level ^ half)
        return SymbolTable(self._coupled, self._coupled_probabilities.index_select(1, by_pattern))

    def __call__(self, from_checks: Tensor | None) -> Tensor:
        if from_checks is None:
            if self._renew is not None:
                self._renew(None)
            return self._first_llr.flatten()
        return self.together([self], [from_checks])[0]

    @staticmethod
    def together(several: Sequence["SymbolNodes"], from_checks: Sequence[Tensor]) -> list[Tensor]:
        """Update the nodes of several words. Those with one number of planes share the operations."""
        alike, answers = defaultdict(list), {}
        for nodes, said in zip(several, from_checks, strict=True):
            if nodes._renew is None:
                alike[nodes._planes].append(
                    (nodes, said.index_select(0, nodes._coupled.flatten()).view_as(nodes._coupled))
                )
            else:
                llr = said.view(nodes._planes, -1)
                answers[nodes] = nodes._to_bits(_floored(nodes._renew(bits_to_symbol(nodes._by_symbol(llr)))), llr)
        for group in alike.values():
            probabilities = join([nodes._coupled_probabilities for nodes, _ in group])
            renewed = group[0][0]._to_bits(probabilities, join([llr for _, llr in group], 1))
            for (nodes, _), own in zip(group, renewed.split([llr.shape[1] for _, llr in group], 1), strict=True):
                answers[nodes] = nodes._first_llr.flatten().index_copy(0, nodes._coupled.flatten(), own.flatten())
        return [answers[nodes].flatten() for nodes in several]

    def guess(self, from_checks: Tensor | None) -> Tensor:
        """Estimate the indices of a word that did not decode: their medians, given the extrinsic LLRs."""
        posterior = self._first
        if from_checks is not None:
            posterior = posterior * bits_to_symbol(self._by_symbol(from_checks.view(self._planes, -1)))
        cumulative = posterior.cumsum(1)
        return (cumulative < cumulative[:, -1:] / 2).sum(1) - 2 ** (self._planes - 1)

    def information(self, indices: Tensor) -> Tensor:
        """An estimate, not a rate: each index's bits in a perfect code, by the side information before any parity."""
        level = indices.view(-1, 1).long() + 2 ** (self._planes - 1)
        return -self._first.gather(1, level)[:, 0].log2()

    def _to_bits(self, probabilities: Tensor, llr: Tensor | None) -> Tensor:
        """Compute the LLRs of the symbols' bits in the word's order, [planes, symbols]."""
        return (
            symbol_to_bits(probabilities, None if llr is None else self._by_symbol(llr)).T.flip(0).contiguous()
            * self._sign
        )

    def _by_symbol(self, llr: Tensor) -> Tensor:
        return (llr * self._sign).flip(0).T


def _floored(probabilities: Tensor) -> Tensor:
    total = probabilities.sum(-1, keepdim=True).clamp_(min=1e-30)
    return (probabilities / total).add_(FLOOR / probabilities.shape[-1])
