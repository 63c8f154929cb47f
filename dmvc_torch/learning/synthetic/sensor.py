"""What a cheap camera does to a scene: a soft lens with colour fringes, a noisy Bayer sensor, and plain demosaicing.

Photographs have had all that corrected. A restorer that knows only them sharpens what was never sharp.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.v2.functional import gaussian_blur

from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sideinfo.exact import positions, sample

_BAYER = (((1, 0), (0, 0)), ((0, 1), (1, 0)), ((0, 0), (0, 1)))  # where red, green and blue are measured


def through_sensor(views: Tensor, rng: Rng) -> Tensor:
    """Photograph views [views, 3, H, W] in 0..255 with cameras of one make."""
    if rng.happens(0.75):
        views = gaussian_blur(views, [7, 7], [rng.uniform(0.4, 1.3)] * 2)
    if rng.happens(0.5):
        views = torch.cat([_shifted(each, rng.gauss(0, 0.25), rng.gauss(0, 0.25)) for each in views.split(1, 1)], 1)
    views = views * rng.uniform(0.5, 1.1)
    views = views + rng.noise(*views.shape) * (views.clamp(min=0) / 160 + 0.4).sqrt() * rng.log_uniform(1.2, 7)
    views = _demosaiced(views.clamp(0, 255), rng.choice((0, 0, 0.5, 1)))
    if rng.happens(0.6):  # rectified afterwards
        views = torch.cat([_resampled(each, rng) for each in views.split(1)])
    return views


def _demosaiced(views: Tensor, correlation: float) -> Tensor:
    """Keep one colour at each pixel, and interpolate the others. correlation: how much of green's detail they get."""
    height, width = views.shape[2:]
    measured = torch.tensor(_BAYER).float().repeat(1, (height + 1) // 2, (width + 1) // 2)[None, :, :height, :width]
    taps = torch.tensor([1.0, 2.0, 1.0])
    square, cross = taps[:, None] * taps, torch.tensor([[0.0, 1, 0], [1, 4, 1], [0, 1, 0]])
    kernels = torch.stack([square, cross, square])[:, None] / 4

    def filled(planes: Tensor) -> Tensor:
        return functional.conv2d(functional.pad(planes * measured, (1, 1, 1, 1), "reflect"), kernels, groups=3)

    green = correlation * filled(views)[:, 1:2]
    return filled(views - green) + green


def _shifted(planes: Tensor, right: float, down: float) -> Tensor:
    x, y = positions(planes).expand(len(planes), 1, -1, -1, -1).unbind(2)
    return sample(planes, x + right, y + down)[:, 0]


def _resampled(view: Tensor, rng: Rng) -> Tensor:
    """Interpolate bilinearly, at a phase that drifts by a pixel across the view."""
    x, y = positions(view)[None, None].unbind(2)
    drifts = (0.5 * (x * rng.gauss(0, 0.02) + y * rng.gauss(0, 0.02) + rng.uniform(0, math.tau)).sin() for _ in "xy")
    return sample(view, x + next(drifts), y + next(drifts), "bilinear")[:, 0]
