"""H.264's 4x4 transform and its steps, scaled to be orthonormal. Coefficients are [..., 16, rows, columns], zigzag."""

import torch
from torch import Tensor

SIDE, BANDS = 4, 16
_ROWS = ((1, 1, 1, 1), (1, 0.5, -0.5, -1), (1, -1, -1, 1), (0.5, -1, 1, -0.5))
_ZIGZAG = (0, 1, 4, 8, 5, 2, 3, 6, 9, 12, 13, 10, 7, 11, 14, 15)
# Clause 8.5.9, by QP modulo 6, for frequencies of which none, one or both are odd.
_SCALES = ((10, 13, 16), (11, 14, 18), (13, 16, 20), (14, 18, 23), (16, 20, 25), (18, 23, 29))
_ODD = [place % 2 + place // 4 % 2 for place in _ZIGZAG]
_STEPS = [[_SCALES[qp % 6][n] * 2 ** (qp // 6) * (4, 10**0.5, 2.5)[n] / 64 for n in _ODD] for qp in range(52)]


def forward(pictures: Tensor) -> Tensor:
    """Transform pictures [..., H, W]."""
    blocks = torch.nn.functional.pixel_unshuffle(pictures[..., None, :, :], SIDE)
    return (_basis(pictures) @ blocks.flatten(-2)).view_as(blocks)


def inverse(coefficients: Tensor) -> Tensor:
    blocks = (_basis(coefficients).T @ coefficients.flatten(-2)).view_as(coefficients)
    return torch.nn.functional.pixel_shuffle(blocks, SIDE)[..., 0, :, :]


def steps(qp: Tensor) -> Tensor:
    """What an index of 1 stands for, in blocks with the QPs [..., rows, columns]."""
    return torch.tensor(_STEPS, device=qp.device)[qp.long()].movedim(-1, -3)


def _basis(like: Tensor) -> Tensor:
    rows = torch.nn.functional.normalize(like.new_tensor(_ROWS), dim=1)
    return torch.kron(rows, rows)[list(_ZIGZAG)]
