"""Elementary functions as plain arithmetic, which a compiler can spread over vector lanes as it cannot libm's calls."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.compiled.jit import unordered_helper

Array = NDArray[Any]

_EXP_SERIES = np.array([1 / math.factorial(power) for power in reversed(range(10))])
_SQUARINGS = 7
_ATAN_SERIES = np.array([(-1) ** term / (2 * term + 1) for term in reversed(range(20))])
_TAN_22_5 = math.tan(math.pi / 8)


@unordered_helper
def formula(u: float, v: float, gaussian: bool) -> float:
    """The paper's generating functions, as in `profile`."""
    small, envelope = min(u * u + v * v, 30.0) * -(0.5**_SQUARINGS), 0.0
    for term in range(len(_EXP_SERIES)):
        envelope = envelope * small + _EXP_SERIES[term]
    for _ in range(_SQUARINGS):
        envelope *= envelope
    return (2.0 if gaussian else 2 - 4 * u * u) * envelope


@unordered_helper
def look_up(table: Array, u: float, v: float, reach: float) -> float:
    """Read one of `lookup_tables` bilinearly, within its reach."""
    last_row, last_column = table.shape[0] - 1, table.shape[1] - 1
    down, across = abs(v) * (last_row / reach), (u + reach) * (last_row / reach)
    row, column = np.uint32(min(down, last_row - 1)), np.uint32(min(across, last_column - 1))
    down, across = down - row, across - column
    upper = table[row, column] * (1 - across) + table[row, column + 1] * across
    lower = table[row + 1, column] * (1 - across) + table[row + 1, column + 1] * across
    return float(upper * (1 - down) + lower * down)


@unordered_helper
def atan2(y: float, x: float) -> float:
    low, high = min(abs(x), abs(y)), max(abs(x), abs(y))
    steep = low > _TAN_22_5 * high
    ratio = (low - high if steep else low) / (low + high if steep else max(high, 1e-300))
    square, odd, even = ratio * ratio, 0.0, 0.0
    for term in range(0, len(_ATAN_SERIES), 2):  # two chains, which do not wait for each other
        odd, even = odd * square**2 + _ATAN_SERIES[term], even * square**2 + _ATAN_SERIES[term + 1]
    angle = (odd * square + even) * ratio + (math.pi / 4 if steep else 0.0)
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)
