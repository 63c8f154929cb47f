"""Symbol nodes: joint decoding of all bit planes of Gray-mapped values (Varodayan et al., section 2.2).

A symbol takes one of `2**planes` levels. Its bits are the Gray code of the level, most significant first.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.transform.constants import table

_STRONGEST_LLR = 30.0  # exp(-30) times a small probability is still a normal float32
STRONGEST_SIDE_LLR = 20.0  # two checks can still overturn a bit that the side information has wrong
STRONGEST_FROM_CHECKS = 15.0  # of what a layered decoder tells a symbol node


@dataclass(frozen=True)
class SymbolTable:
    """The symbols of a word whose bits hang together, as tables that a layered decoder reads by itself."""

    bits: Tensor  # int64 [planes, symbols], their places in the word
    probabilities: Tensor  # [symbols, 2**planes], for each pattern of those bits, the first plane lowest

    def given(self, plain: NDArray[np.uint8]) -> "SymbolTable | None":
        """Rule out the patterns that contradict the word's first bits, in float32. Without symbols, return None."""
        probabilities, device = self.probabilities.float(), self.bits.device
        if len(plain):
            known = torch.from_numpy(np.append(plain, 2)).to(device)[self.bits.clamp(max=len(plain))]
            patterns = torch.arange(probabilities.shape[1], device=device)
            for plane, values in enumerate(known):
                probabilities = probabilities * ((patterns >> plane & 1) + values[:, None] != 1)
            probabilities = probabilities / probabilities.sum(1, keepdim=True)
        return SymbolTable(self.bits, probabilities) if len(probabilities) else None


def gray_bits(level: Tensor, planes: int) -> Tensor:
    """Map levels to their Gray codes, in which neighbouring levels differ in one bit.

    Args:
        level: Integers [...] from 0 to 2**planes - 1.
        planes: The number of bits of a level.

    Returns:
        uint8 [..., planes], the most significant bit first.

    Raises:
        IndexError: If a level is out of range.

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> ldpc.gray_bits(torch.tensor([1, 2]), planes=2).tolist()
        [[0, 1], [1, 1]]
    """
    bits = table(level.device, torch.uint8, _zeros_and_ones, planes)[:, planes:]
    return bits.index_select(0, level.flatten()).view(*level.shape, planes)


def gray_levels(bits: Tensor) -> Tensor:
    """Map Gray codes back to their levels: the inverse of `gray_bits`.

    Args:
        bits: Zeros and ones [..., planes], the most significant first.

    Returns:
        int64 [...].

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> ldpc.gray_levels(torch.tensor([[0, 1], [1, 1]])).tolist()
        [1, 2]
    """
    shifts = torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)
    return ((bits.long().cumsum(-1) & 1) << shifts).sum(-1)


@any_float
def bits_to_symbol(llr: Tensor) -> Tensor:
    """Compute the likelihood of each level from the LLRs of its Gray-coded bits.

    Multiplied by the side information and normalised, this is the paper's soft estimate.

    Args:
        llr: log P(0)/P(1), [..., planes].

    Returns:
        Likelihoods [..., 2**planes], scaled to a peak of 1.

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> int(ldpc.bits_to_symbol(torch.tensor([-5.0, -5.0])).argmax())
        2
    """
    llr = llr.clamp(-_STRONGEST_LLR, _STRONGEST_LLR)
    lower = llr.clamp(max=0)  # a common factor: it keeps the exponent at or below 0
    exponents = torch.cat([lower, lower - llr], dim=-1) / math.log(2)
    return (exponents @ _bit_table(llr.shape[-1], llr).T).exp2_()


@any_float
def symbol_to_bits(side_information: Tensor, llr: Tensor | None = None) -> Tensor:
    """Compute a symbol node's message to each bit, from the side information and the symbol's other bits.

    Args:
        side_information: Probabilities [..., 2**planes].
        llr: What the checks say of the bits, [..., planes], or None before the first iteration.

    Returns:
        log P(0)/P(1), [..., planes].

    Raises:
        DmvcError: If the number of levels is not 2**planes.

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> ldpc.symbol_to_bits(torch.tensor([0.1, 0.1, 0.7, 0.1])).sign().tolist()
        [-1.0, -1.0]
    """
    levels = side_information.shape[-1]
    planes = levels.bit_length() - 1
    if levels != 2**planes or (llr is not None and llr.shape[-1] != planes):
        raise DmvcError(f"side information needs 2**planes levels, not {levels}")
    estimate = side_information if llr is None else side_information * bits_to_symbol(llr)
    mass = (estimate @ _bit_table(planes, estimate)).clamp(min=torch.finfo(estimate.dtype).tiny).log()
    belief = mass[..., :planes] - mass[..., planes:]
    return belief if llr is None else belief - llr.clamp(-_STRONGEST_LLR, _STRONGEST_LLR)


def _bit_table(planes: int, like: Tensor) -> Tensor:
    """[levels, 2 * planes]: where a level's bits are 0, then where they are 1."""
    return table(like.device, like.dtype, _zeros_and_ones, planes)


def _zeros_and_ones(planes: int) -> NDArray[np.int64]:
    levels = np.arange(2**planes)
    bits = (levels ^ levels >> 1)[:, None] >> np.arange(planes - 1, -1, -1) & 1
    return np.hstack([1 - bits, bits])
