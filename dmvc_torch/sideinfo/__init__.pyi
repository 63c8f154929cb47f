from .functional import (
    blend,
    block_candidates,
    block_dct,
    disparity_posterior,
    inverse_block_dct,
    level_likelihood,
    reconstruct,
)

__all__ = [
    "blend",
    "block_candidates",
    "block_dct",
    "disparity_posterior",
    "inverse_block_dct",
    "level_likelihood",
    "reconstruct",
]
