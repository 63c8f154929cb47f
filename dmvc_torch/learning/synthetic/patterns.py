"""Rendered stripes and checks, as on cloth, blinds and fences.

They are rare in photographs and dear in wavelets, unless the prior has learned to continue them.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sideinfo.exact import positions

_SIZE = (448, 640)


def render_pattern(photograph: Tensor, rng: Rng) -> Tensor:
    """Weave a pattern [3, H, W] in 0..255, which takes its shading and its colours from a photograph."""
    ground = functional.interpolate(photograph[None], _SIZE, mode="bilinear")[0]
    ground = ground.lerp(ground.mean((1, 2), keepdim=True), rng.uniform(0.7, 1))
    x, y = positions(ground) + torch.cat([_folds(rng) for _ in "xy"])
    turn, period = rng.choice((rng.uniform(0, math.pi), rng.gauss(0, 0.2))), rng.log_uniform(5, 48)
    for angle in (turn, turn + math.pi / 2)[: 1 + rng.happens(0.2)]:
        wave = ((x * math.cos(angle) + y * math.sin(angle)) * (math.tau / period)).sin() + rng.gauss(0, 0.3)
        profile = (wave * rng.log_uniform(0.5, period / 5)).tanh()
        ground = ground * (profile * rng.log_uniform(0.06, 0.5) * (1 + 0.15 * rng.noise(3, 1, 1))).exp()
    return ground.clamp(0, 255)


def _folds(rng: Rng) -> Tensor:
    """A smooth displacement [1, H, W] in pixels."""
    cells = rng.randint(2, 9)
    field = functional.interpolate(rng.noise(1, 1, cells, cells), _SIZE, mode="bicubic", align_corners=True)[0]
    return field * (rng.uniform(0, 60) / cells)
