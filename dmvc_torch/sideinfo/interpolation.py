"""Motion at a frame of which nothing is known, from the frames before and after it."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.flow import CELL, follow, least
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.transform.resampling import pool, resize, smooth

# Scale, reach in pixels at that scale, and the blocks over which costs are pooled.
Level = tuple[int, int, float]
PYRAMID: tuple[Level, ...] = ((8, 4, 2.0), (4, 2, 1.5), (2, 1, 1.0))
_NOISE = 4.8  # grey levels
_PER_STEP = 0.02  # the cost of a longer vector
_CALM = 0.5  # blocks over which a level's vectors are smoothed


def interpolate_motion(pair: Tensor, position: Tensor, region: Region, pyramid: tuple[Level, ...] = PYRAMID) -> Tensor:
    """Symmetric block matching (Aaron, Zhang and Girod 2002), from coarse to fine.

    pair: the luma before and after, [frames, 2, H, W]. position: of each frame between them, from 0 to 1.
    Returns the flows to both sides, [frames, 2, 2, rows, columns], for motion that is steady.
    """
    cells = (region.rows * BLOCK // CELL, region.columns * BLOCK // CELL)
    flow = pair.new_zeros(len(pair), 2, *cells)
    for scale, reach, pooled in pyramid:
        seen = follow(pool(pair, scale)[:, :, None], torch.stack([-flow, flow], 1), region, scale, "bilinear")[:, :, 0]
        height, width = seen.shape[-2:]
        shifted = functional.pad(seen, (reach,) * 4, "replicate").unfold(2, height, 1).unfold(3, width, 1)
        side = 2 * reach + 1
        rows = ((shifted[:, 1, y] - shifted[:, 0, side - 1 - y].flip(1)).abs_() for y in range(side))
        cost = torch.cat([pool(row, BLOCK // scale) for row in rows], 1).add_(_NOISE).log_()
        shifts = Window((-reach, reach), (-reach, reach)).shifts(flow)
        best = least(smooth(cost, pooled) + _PER_STEP * shifts.norm(dim=1).sqrt().view(-1, 1, 1))
        flow = flow + resize(smooth(scale * shifts[best].permute(0, 3, 1, 2), _CALM), cells)
    return torch.stack([-position, 1 - position], 1).view(-1, 2, 1, 1, 1) * (2 * flow[:, None])
