"""H.264's prediction of luma from earlier frames (clause 8.4.2.2.1), for a vector in every 4x4 block."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.multiterminal.h264.transform import SIDE

_TAPS = (1, -5, 20, 20, -5, 1)
_MARGIN = 3  # pixels, beyond which the border's samples only repeat


def half_samples(luma: Tensor) -> Tensor:
    """uint8 [H, W] at whole and half pixels, with a margin."""

    def filtered(values: Tensor, dim: int) -> Tensor:
        count = values.shape[dim] - len(_TAPS) + 1
        return torch.stack([tap * values.narrow(dim, start, count) for start, tap in enumerate(_TAPS)]).sum(0)

    padded = functional.pad(luma[None], (_MARGIN + 2, _MARGIN + 3) * 2, "replicate")[0].int()
    across = filtered(padded, 1)
    planes = [
        padded[2:-3, 2:-3],
        (across[2:-3] + 16) >> 5,
        (filtered(padded, 0)[:, 2:-3] + 16) >> 5,
        (filtered(across, 0) + 512) >> 10,
    ]
    return functional.pixel_shuffle(torch.stack(planes).clamp(0, 255).byte(), 2)[0]


def predict(frames: Sequence[Tensor], blocks: Tensor, references: Tensor, vectors: Tensor) -> Tensor:
    """The pixels of blocks, uint8 [..., n, 16].

    frames: `half_samples`, the latest first. blocks: [n, 2], their x and y. references: [n], into the frames.
    vectors: int64 [..., n, 2].
    """
    used = frames[: int(references.max()) + 1]
    (height, width), samples = used[0].shape, torch.stack(list(used)).flatten()
    inner = torch.arange(SIDE, device=blocks.device)
    x, y = (4 * (SIDE * blocks[..., None] + inner + _MARGIN) + vectors[..., None]).unbind(-2)  # in quarters
    left, right, top, bottom = (
        (each + up >> 1).clamp(0, size - 1) for each, size in ((x, width), (y, height)) for up in (0, 1)
    )
    # On a diagonal, the two samples are those that lie at half a pixel along one axis only.
    crossed = (vectors[..., :1] ^ vectors[..., 1:]) & 2 == 0
    left, right = torch.where(crossed, right, left), torch.where(crossed, left, right)
    start = references.clamp(max=len(used) - 1)[:, None] * height
    first, second = (
        samples[((start + rows) * width)[..., None] + columns[..., None, :]].short()
        for rows, columns in ((top, left), (bottom, right))
    )
    return (first + second + 1 >> 1).byte().flatten(-2)
