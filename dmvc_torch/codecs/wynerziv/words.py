"""Quantisation indices as the bits of a word.

With p planes, an index lies in -2**(p-1) .. 2**(p-1) - 1. Its bits are the Gray code of the index modulo 2**p,
so an index of 0 has no bit set.
"""

import zlib
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from dmvc_torch.codecs.wynerziv.layout import Scheme
from dmvc_torch.ldpc import LDPCA, bits_to_symbol, gray_bits, gray_levels, symbol_to_bits

# Side information for indices, in rising order: [symbols, levels], not necessarily normalised. A function renews
# it from what the parity says of each index, or starts afresh from None.
Probabilities = Tensor | Callable[[Tensor | None], Tensor]

_FLOOR = 1e-7  # of a symbol's probability is spread over all levels, so that no index is ever ruled out


def code_for(scheme: Scheme, length: int) -> LDPCA:
    return _cached_code(length, tuple(scheme.degrees.items()))


@lru_cache(maxsize=32)
def _cached_code(length: int, degrees: tuple[tuple[int, float], ...]) -> LDPCA:
    return LDPCA(length, dict(degrees))


def planes_needed(indices: Tensor) -> int:
    low, high = (int(end) for end in indices.aminmax()) if indices.numel() else (0, 0)
    return 0 if low == high == 0 else max(high, -low - 1).bit_length() + 1


def to_bits(indices: Tensor, planes: int) -> Tensor:
    return gray_bits(indices.flatten().int() & (2**planes - 1), planes).flatten()


def to_indices(bits: Tensor, planes: int) -> Tensor:
    half = 2 ** (planes - 1)
    return (gray_levels(bits.view(-1, planes)) ^ half) - half


def check_indices(indices: Tensor, so_far: int) -> int:
    """Extend the CRC-32 over all indices by one word's, as little-endian 16-bit integers."""
    return zlib.crc32(indices.short().cpu().numpy().astype("<i2", copy=False).tobytes(), so_far)


class SymbolNodes:
    """Turns side information for indices into that for the bits of their word (an `ldpc` `SideInformation`)."""

    def __init__(self, probabilities: Probabilities, planes: int) -> None:
        self._renew = None if isinstance(probabilities, Tensor) else probabilities
        self._planes = planes
        self._first = _floored(probabilities if isinstance(probabilities, Tensor) else probabilities(None))
        zero = torch.full((), 2 ** (planes - 1), device=self._first.device)
        self._sign = 1 - 2 * gray_bits(zero, planes).to(self._first.dtype)  # from rising order to modulo order
        self._fresh = True

    def __call__(self, from_checks: Tensor | None) -> Tensor:
        llr = None if from_checks is None else from_checks.view(-1, self._planes) * self._sign
        probabilities = self._first
        if self._renew is not None and not (self._fresh and llr is None):
            probabilities = _floored(self._renew(None if llr is None else bits_to_symbol(llr)))
        self._fresh = llr is None
        return (symbol_to_bits(probabilities, llr) * self._sign).flatten()

    def ideal_bits(self, indices: Tensor) -> float:
        """An estimate, not a rate: what a perfect code would need with the side information before any parity."""
        level = indices.view(-1, 1).long() + 2 ** (self._planes - 1)
        return float(-self._first.gather(1, level).log2().sum())


def _floored(probabilities: Tensor) -> Tensor:
    total = probabilities.sum(-1, keepdim=True).clamp_(min=1e-30)
    return (probabilities / total).add_(_FLOOR / probabilities.shape[-1])
