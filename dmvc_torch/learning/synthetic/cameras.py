"""What another real camera does to a view: its pose and its light. Pictures are [3, H, W] in 0..255."""

import math

from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.synthetic.layers import cut_out
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sideinfo.exact import positions, sample


def misalign(view: Tensor, rng: Rng) -> Tensor:
    """Roll, zoom, shift and turn the camera, and give it a distorting lens."""
    height, width = view.shape[1:]
    x, y = positions(view)
    x, y, roll, zoom = x / width - 0.5, (y - height / 2) / width, rng.gauss(0, 0.06), math.exp(rng.gauss(0, 0.06))
    scale = zoom * (1 + rng.gauss(0, 0.1) * (x * x + y * y)) / (1 + rng.gauss(0, 0.12) * x + rng.gauss(0, 0.05) * y)
    turned = x * math.cos(roll) - y * math.sin(roll), x * math.sin(roll) + y * math.cos(roll)
    x, y = ((each * scale + rng.gauss(0, 0.015)) * width for each in turned)
    return sample(view[None], x[None, None] + width / 2, y[None, None] + height / 2, outside="reflection")[0, 0]


def relight(view: Tensor, rng: Rng) -> Tensor:
    """Move a lamp: smooth shading, and a shadow with a soft edge."""
    shading = functional.interpolate(rng.noise(1, 1, *[rng.randint(3, 12)] * 2), view.shape[1:], mode="bicubic")[0]
    x, y = positions(view)[:, None] / view.shape[2]
    shadow = cut_out(x, y, view.shape[2] // rng.randint(2, 12), rng)[0]
    return view * (rng.uniform(0.05, 0.3) * shading + rng.gauss(0, 0.3) * shadow).exp()
