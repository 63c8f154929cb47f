"""One level of the CDF 9/7 wavelet transform, as tensor code. `lifting` has its constants and its numpy version."""

import torch
from torch import Tensor

from dmvc_torch.transform.lifting import LOW_GAIN, STEPS


def analyse(planes: Tensor) -> tuple[Tensor, Tensor]:
    """Split planes [..., H, W] into the low band [..., h, w] and the details [..., 3, h, w], h = ceil(H / 2)."""
    planes = _even(_even(planes, -1), -2)
    columns = torch.stack(_lift(planes[..., 0::2], planes[..., 1::2], -1))
    (low, along_x), (along_y, both) = _lift(columns[..., 0::2, :], columns[..., 1::2, :], -2)
    return low * LOW_GAIN, torch.stack([along_x, along_y, both * (1 / LOW_GAIN)], -3)


def synthesise(low: Tensor, details: Tensor, size: tuple[int, ...]) -> Tensor:
    """Invert `analyse`, for planes of the size (H, W)."""
    along_x, along_y, both = details.unbind(-3)
    even, odd = torch.stack([low * (1 / LOW_GAIN), along_x]), torch.stack([along_y, both * LOW_GAIN])
    left, right = torch.stack(_unlift(even, odd, -2), -2).flatten(-3, -2)
    return torch.stack(_unlift(left, right, -1), -1).flatten(-2)[..., : size[0], : size[1]]


def low_pass(planes: Tensor) -> Tensor:
    """Filter planes [..., H, W] as for the low band, but keep every sample. So any shift of it is free of aliasing."""
    for dim in (-1, -2):
        size, even = planes.shape[dim], _even(planes, dim)
        mirrored = torch.arange(-4, size + 4, device=planes.device) % (period := 2 * even.shape[dim] - 2)
        padded = even.index_select(dim, torch.minimum(mirrored, period - mirrored))
        planes = padded.narrow(dim, 4, size) * _LOW_TAPS[0]
        for away, tap in enumerate(_LOW_TAPS[1:], 1):
            planes += (padded.narrow(dim, 4 - away, size) + padded.narrow(dim, 4 + away, size)).mul_(tap)
    return planes


_LOW_TAPS = (0.852698679, 0.377402856, -0.110624404, -0.023849465, 0.037828456)  # from the centre outward


def _lift(even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Turn the even and the odd samples along a dimension into low and high ones, unscaled."""
    even = even.contiguous()
    for predict, update in STEPS:
        odd = _with_next(even, dim).mul_(predict).add_(odd)
        even = _with_last(odd, dim).mul_(update).add_(even)
    return even, odd


def _unlift(even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Invert `_lift`."""
    for predict, update in reversed(STEPS):
        even = _with_last(odd, dim).mul_(-update).add_(even)
        odd = _with_next(even, dim).mul_(-predict).add_(odd)
    return even, odd


def _with_next(values: Tensor, dim: int) -> Tensor:
    size = values.shape[dim]
    return torch.cat([values.narrow(dim, 1, size - 1), values.narrow(dim, size - 1, 1)], dim).add_(values)


def _with_last(values: Tensor, dim: int) -> Tensor:
    return torch.cat([values.narrow(dim, 0, 1), values.narrow(dim, 0, values.shape[dim] - 1)], dim).add_(values)


def _even(planes: Tensor, dim: int) -> Tensor:
    return torch.cat([planes, planes.narrow(dim, planes.shape[dim] - 1, 1)], dim) if planes.shape[dim] % 2 else planes
