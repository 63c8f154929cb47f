"""The families of codes that a word can name, and a camera's choice among them. Released streams freeze each one."""

import numpy as np

from dmvc_torch.exchange.binarisation import Indices
from dmvc_torch.ldpc.hashed import Profile

# Degrees and guard, from searches by simulation on words of the training scenes. A dense word's uncertain bits are
# much like erasures. A sparse word's are many and slight, and bear fewer bits of degree 2.
PERMUTED = (
    ({2: 0.36, 3: 0.4, 6: 0.11, 10: 0.07, 32: 0.06}, 0.012),
    ({2: 0.25, 3: 0.47, 6: 0.13, 10: 0.08, 32: 0.07}, 0.012),
    ({2: 1.0}, 0.02),
)
# For paired words: flags from the sparsest to the densest, and then few values and many.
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
