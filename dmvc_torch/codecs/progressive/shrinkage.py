"""Removing the traces of another codec's blocks."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.dct import BLOCK, dct, inverse_dct


def shrink(planes: Tensor, thresholds: tuple[float, ...]) -> Tensor:
    """Drop the small coefficients of DCTs on eight shifted grids, and average (after Nosratinia 2001).

    planes: [n, H, W], in whole blocks. Returns [n, thresholds, H, W]. Sparser blocks count more.
    """
    height, width = planes.shape[1:]
    padded = functional.pad(planes, (BLOCK,) * 4, "replicate")[:, None]
    threshold = constant(thresholds, planes).view(-1, 1, 1, 1)
    total = padded.new_zeros(len(planes), len(thresholds), *padded.shape[2:])
    weights = torch.zeros_like(total)
    for top in range(BLOCK):
        left = 3 * top % BLOCK
        part = (..., slice(top, top + height + BLOCK), slice(left, left + width + BLOCK))
        coefficients = dct(padded[part])
        size = (coefficients / threshold).square_().square_()
        gain = size / (1 + size)
        gain[:, :, 0] = 1
        weight = 1 / gain.sum(2, keepdim=True)
        total[part] += inverse_dct(coefficients * gain * weight)
        weights[part] += inverse_dct(weight * BLOCK)
    return (total / weights)[..., BLOCK:-BLOCK, BLOCK:-BLOCK]
