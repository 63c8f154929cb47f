"""MS-SSIM, by the library that the papers on learned codecs use."""

from torch import Tensor

from dmvc_torch.errors import DmvcError

_WINDOW, _COARSEST = 11, 16  # the usual window, and how much smaller the last of the five scales is
LEAST_SIDE = 2 * _COARSEST + 1


def ms_ssim(first: Tensor, second: Tensor) -> Tensor:
    """Compare pictures [B, C, H, W] in 0..1. Returns [B]. Up to a side of 160 pixels, the window has to shrink."""
    if (side := min(first.shape[2:])) < LEAST_SIDE:
        raise DmvcError(f"MS-SSIM needs pictures with sides of {LEAST_SIDE} pixels or more, not {side}")
    import pytorch_msssim  # here, since training by squared error does not need it

    window = min(_WINDOW, (side - 1) // (2 * _COARSEST) * 2 + 1)
    return pytorch_msssim.ms_ssim(first, second, data_range=1, size_average=False, win_size=window)
