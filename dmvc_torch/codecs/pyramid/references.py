"""References as pyramids, and warped."""

from torch import Tensor

from dmvc_torch.sideinfo.exact import doubled, positions, sample
from dmvc_torch.transform import wavelet


def oversampled(planes: Tensor, levels: int) -> list[Tensor]:
    """List planes [N, 3, H, W], and then each level's low band at twice its sampling rate."""
    found = [planes]
    for level in range(levels):
        found.append(wavelet.low_pass(found[-1][..., ::2, ::2] if level else planes))
    return found


def warp(
    finer: Tensor, level: int, flows: Tensor, size: tuple[int, ...], period: float | None = None, top: int = 0
) -> Tensor:
    """Warp the low band that a level splits, by flows [N, K, 2, h, w] of that level. Returns [N, K, 3, *size].

    finer: entry `level - 1` of `oversampled`. period: as in `Pair`. top: the first row of the result.
    """
    rate = 1 if level == 1 else 2
    flows = doubled(flows, size)
    x, y = positions(flows).add(flows, alpha=2).mul_(rate).unbind(2)
    y = y + rate * top
    return sample(finer, x if period is None else (x + 0.5).remainder(2 * rate * period) - 0.5, y)
