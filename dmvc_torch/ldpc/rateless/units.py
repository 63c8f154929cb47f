"""The decoder's fixed point. All messages are integers, so sums need no order, and all engines give the same bits.

An LLR x is in 64ths. Towards a check it travels as phi(|x|) = -log tanh(|x| / 2) in 1024ths, with its sign in the top
bit of an int32. A check is the sum of those, which wraps: one addition multiplies the tanh and the signs. phi is its
own inverse, which gives the way back.
"""

from typing import Any

import numpy as np

LLR_UNIT, PHI_UNIT, ERROR_UNIT, GAIN_BITS = 64, 1024, 2**16, 4
FULL_GAIN = 2**GAIN_BITS
ENTROPY_UNIT = 2**32  # of a bit
SIGN = -(2**31)

STRONGEST = 18 * LLR_UNIT  # of a prior, so that no value is ever ruled out
KNOWN = STRONGEST + 1  # the prior of a plain bit
CLIP = 11 * LLR_UNIT  # beyond this, an LLR's phi and its chance of error round to 0
MOST_PHI = 6 * PHI_UNIT  # from here, a check's message is 0
# An idle bit is woken if a first check is against it, and all of its checks bring its belief low enough.
WAKE_BELOW = 6 * LLR_UNIT
WAKE_TRUST = 11 * LLR_UNIT  # the most that its prior counts there
_ONE, _PER_NAT = 127 << 23, 2**23 / np.log(2)  # the bits of the float32 1; what they grow by with a factor of e
MANTISSA_BITS = 8  # of a float32, by which its logarithm is looked up


def phi(size: Any, unit: int, result_unit: int) -> Any:
    """Approximate phi of int32s by max(log(2 / x), 2 exp(-x)), to about 5%, which costs no rate.

    The bits of a float are nearly its logarithm, so a kernel needs a few vector operations, and no table.
    """
    x = np.float32(size) + np.float32(0.25)
    falling = np.float32(np.float32(x).view(np.int32)) * np.float32(-result_unit / _PER_NAT)
    logarithm = falling + np.float32(result_unit * (_ONE / _PER_NAT + np.log(2.0 * unit) - 0.02) + 0.5)
    exponent = np.float32(_ONE + _PER_NAT * (np.log(2.0 * result_unit) - 0.03)) - x * np.float32(_PER_NAT / unit)
    return np.maximum(np.int32(logarithm), np.int32(np.int32(exponent).view(np.float32) + np.float32(0.5)))


def entropy_of(sizes: Any) -> Any:
    """Return the entropy in bits for the sizes of some LLRs."""
    nats = sizes / LLR_UNIT
    return (np.log1p(np.exp(-nats)) + nats / (1 + np.exp(nats))) / np.log(2)


_LLRS = np.arange(-CLIP, CLIP + 1, dtype=np.int32)
TO_CHECK = phi(np.abs(_LLRS), LLR_UNIT, PHI_UNIT) | _LLRS & SIGN  # by LLR + CLIP
TO_BIT = np.outer(phi(np.arange(MOST_PHI + 1, dtype=np.int32), PHI_UNIT, LLR_UNIT), [1, -1]).ravel()  # by 2 phi + sign
ODDS = np.exp(-_LLRS / LLR_UNIT).astype(np.float32)  # P(1) / P(0), by LLR + CLIP
ERRORS = np.rint(ERROR_UNIT / (1 + np.exp(np.abs(_LLRS) / LLR_UNIT))).astype(np.int32)  # by LLR + CLIP
# By the bits of a positive float32, without the low ones of its mantissa: its logarithm, as an LLR.
LOGARITHM = np.arange(255 << MANTISSA_BITS, dtype=np.int32) << 23 - MANTISSA_BITS | 1 << 22 - MANTISSA_BITS
LOGARITHM = np.rint(np.log(LOGARITHM.view(np.float32).astype(float)) * LLR_UNIT).astype(np.int16)
