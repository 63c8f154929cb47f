"""The families of codes that a word can name, and a camera's choice among them. Released streams freeze each one."""

from dataclasses import dataclass

import numpy as np

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.binarisation import Indices
from dmvc_torch.ldpc.hashed import Profile

# Degrees and guard, from searches by simulation on words of the training scenes. A dense word's uncertain bits are
# much like erasures. A sparse word's are many and slight, and bear fewer bits of degree 2.
PERMUTED = (
    ({2: 0.36, 3: 0.4, 6: 0.11, 10: 0.07, 32: 0.06}, 0.012),
    ({2: 0.25, 3: 0.47, 6: 0.13, 10: 0.08, 32: 0.07}, 0.012),
    ({2: 1.0}, 0.02),
)
# For flags from the sparsest to the densest, and then for few and for many values. Density evolution gave their shape
# (training/density_evolution.py), and simulation on train/stereo_hd their share of degree 2.
HASHED = (
    Profile(((2, 44), (3, 110), (6, 54), (12, 26), (32, 17)), 20),
    Profile(((2, 75), (3, 89), (6, 40), (10, 29), (32, 18)), 15),
    Profile(((2, 89), (3, 73), (4, 25), (8, 46), (32, 18)), 8),
    Profile(((2, 96), (3, 68), (4, 25), (8, 44), (32, 18)), 8),
    Profile(((2, 95), (3, 75), (4, 25), (8, 40), (32, 16)), 30),
    Profile(((2, 114), (3, 59), (4, 25), (8, 37), (32, 16)), 17),
)
FAMILIES = PERMUTED + HASHED
MEMBER_FAMILY = 2  # for symbols with a few likely values among hundreds, whose nodes are checks enough
_SPARSE_BELOW = 0.07  # the share of indices that are not 0


def family_for(indices: Indices) -> int:
    """Choose the family for a block codec's word."""
    return int(np.count_nonzero(indices) < _SPARSE_BELOW * indices.size)


@dataclass(frozen=True)
class FamilyChoice:
    """Which hashed families serve flags and values. Each word names its own, so a decoder needs none of this."""

    flags: tuple[int, ...] = (3, 4, 5, 6)
    flag_shares: tuple[float, ...] = (0.006, 0.03, 0.15)  # of flags that are set, from which the next family serves
    values: tuple[int, ...] = (7, 8)
    value_counts: tuple[int, ...] = (800,)  # the same for the number of values

    def __post_init__(self) -> None:
        for families, limits, first in ((self.flags, self.flag_shares, 3), (self.values, self.value_counts, 7)):
            if len(families) != len(limits) + 1 or not set(families) <= set(range(first, len(FAMILIES))):
                raise DmvcError(
                    f"{len(limits)} limit(s) need one family more, each from {first} to {len(FAMILIES) - 1}"
                )

    def for_flags(self, significant: int, count: int) -> int:
        return self.flags[sum(significant >= share * count for share in self.flag_shares)]

    def for_values(self, count: int) -> int:
        return self.values[sum(count >= each for each in self.value_counts)]
