"""Symbol nodes: joint decoding of all bit planes of Gray-mapped values (Varodayan et al., section 2.2).

A symbol takes one of `2**planes` levels. Its bits are the Gray code of the level, most significant first.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.transform.constants import table

_STRONGEST_LLR = 30.0  # exp(-30) times a small probability is still a normal float32


def gray_bits(level: Tensor, planes: int) -> Tensor:
    """Integer levels [...] to uint8 bits [..., planes]. Neighbouring levels differ in one bit."""
    bits = table(level.device, torch.uint8, _zeros_and_ones, planes)[:, planes:]
    return bits.index_select(0, level.flatten()).view(*level.shape, planes)


def gray_levels(bits: Tensor) -> Tensor:
    """Bits [..., planes] to int64 levels [...]: the inverse of `gray_bits`."""
    shifts = torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)
    return ((bits.long().cumsum(-1) & 1) << shifts).sum(-1)


def bits_to_symbol(llr: Tensor) -> Tensor:
    """The likelihood of each level, given its bits' LLRs [..., planes]. Returns [..., levels], with a peak of 1.

    Times the side information, and normalised, this is the paper's soft estimate.
    """
    llr = llr.clamp(-_STRONGEST_LLR, _STRONGEST_LLR)
    lower = llr.clamp(max=0)  # a common factor: it keeps the exponent at or below 0
    exponents = torch.cat([lower, lower - llr], dim=-1) / math.log(2)
    return (exponents @ _bit_table(llr.shape[-1], llr).T).exp2_()


def symbol_to_bits(side_information: Tensor, llr: Tensor | None = None) -> Tensor:
    """What a symbol node tells each bit, from the side information and the symbol's *other* bits.

    side_information: probabilities [..., levels]. llr: from the checks, [..., planes], or None at the start.
    Returns log P(0)/P(1), [..., planes].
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
