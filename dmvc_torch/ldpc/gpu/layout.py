"""What the host and the kernel agree on: the fields of a try, the kernel's memory, and its tables."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from dmvc_torch.ldpc.rateless import units
from dmvc_torch.ldpc.rateless.code import CODES, KINDS, degrees_of
from dmvc_torch.ldpc.rateless.plan import FIXED, VARIANTS, schedule_of


class Row(NamedTuple):
    """One try. The fields of its efforts follow."""

    word: int
    first_bit: int
    length: int
    first_edge: int
    most_edges: int
    first_check: int
    checks: int
    guards: int
    shift: int  # see `code.shift_for`
    guard_shift: int
    code: int
    check: int  # of the word
    check_mask: int
    restart: int
    guess: int


# For each of a word's bits. Its role is 0 if it is idle, 1 if it has had edges from the start, and 2 if it was woken.
BY_BIT = {
    "priors": (torch.int16, 1),
    "extrinsic": (torch.int32, 1),
    "roles": (torch.int8, 1),
    "listed": (torch.int32, 2),
}
BY_EDGE = {"places": torch.int32, "owners": torch.int32, "messages": torch.int32, "heard": torch.int16}
# A word's state: its gain, its limit and its looks at the idle bits; then where its layers begin and end among the
# listed bits, and among the edges. The fixed layer is first, so that the woken one can grow.
BOUNDS = FIXED + 2
BIT_BOUNDS, EDGE_BOUNDS, STATE = 3, 3 + BOUNDS, 3 + 2 * BOUNDS
TURNS = len(schedule_of(0))

_BY_VALUE = ("TO_CHECK", "TO_BIT", "ERRORS", "ODDS", "LOGARITHM")
_SIZES = {name: len(getattr(units, name)) for name in _BY_VALUE} | {"DEGREES": CODES * KINDS, "SCHEDULES": 0}
OFFSETS = dict(zip(_SIZES, accumulate(_SIZES.values(), initial=0), strict=False))  # in `tables`


def tables() -> NDArray[np.int32]:
    """Join all tables, with floats as their bits."""
    by_value = (units.ODDS.view(np.int32) if name == "ODDS" else getattr(units, name) for name in _BY_VALUE)
    parts = *by_value, *map(degrees_of, range(CODES)), *map(schedule_of, range(VARIANTS))
    return np.concatenate(parts).astype(np.int32)
