"""Rendered scenes: textured, slanted cut-outs in front of each other, seen from several places on a line."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.synthetic.rng import Rng

_EDGE_SOFTNESS = (0.8, 2.0)  # pixels


def render_views(texture: Callable[[], Tensor], size: tuple[int, int], places: list[float], rng: Rng) -> Tensor:
    """Render views at these places, in baselines: [views, 3, H, W] in 0..255.

    texture() gives a float picture [3, h, w].
    """
    height, width = size
    y, x = torch.arange(height).float()[:, None], torch.arange(width).float()
    place = torch.tensor(places).view(-1, 1, 1)
    nearest = rng.log_uniform(4, 56)
    depths = sorted(nearest * rng.uniform(0.25, 1) for _ in range(rng.randint(3, 7)))
    views = torch.zeros(len(places), 3, height, width)
    for layer, disparity in enumerate(depths):
        slant_x, slant_y = (rng.gauss(0, spread) * nearest / width for spread in (0.15, 0.3))
        seen_x = x + place * (disparity + slant_x * (x - width / 2) + slant_y * (y - height / 2))
        seen_y = y.expand_as(seen_x)
        colours = look_up(texture(), seen_x, seen_y, rng)
        views = colours if layer == 0 else views.lerp(colours, cut_out(seen_x / width, seen_y / width, width, rng))
    return views


def look_up(texture: Tensor, x: Tensor, y: Tensor, rng: Rng, mode: str = "bicubic") -> Tensor:
    """A random part of a texture [C, h, w], at the pixels x and y, [views, H, W]."""
    height, width = texture.shape[1:]
    zoom, left, top = rng.uniform(0.75, 1.1), rng.uniform(-1, 0), rng.uniform(-1, 0)
    grid = torch.stack([left + 2 * zoom * x / width, top + 2 * zoom * y / height], dim=-1)
    return functional.grid_sample(texture.expand(len(x), -1, -1, -1), grid, mode, "reflection", False)


def cut_out(x: Tensor, y: Tensor, width: int, rng: Rng) -> Tensor:
    """The opacity of a random shape: where a smooth random field, or a few half planes, are positive."""
    if rng.happens(0.5):
        cells = rng.randint(3, 9)
        field = rng.noise(1, 1, cells, cells) - rng.uniform(0.3, 1)
        grid = torch.stack([x, y], dim=-1).flatten(0, 1)[None] * 1.4 - 0.8
        inside = functional.grid_sample(field, grid, "bicubic", "reflection", False).view_as(x) * width / cells
    else:
        x, y = x - rng.random(), y - rng.random() * float(y.max())
        turn = rng.uniform(0, 6.3) + torch.arange(4) * 1.57 + 0.3 * rng.noise(4)
        reach = torch.tensor([rng.log_uniform(0.01, 0.5) for _ in turn]).view(-1, 1, 1, 1)
        inside = (reach - turn.cos().view(-1, 1, 1, 1) * x - turn.sin().view(-1, 1, 1, 1) * y).amin(0) * width
    return (inside / rng.uniform(*_EDGE_SOFTNESS) + 0.5).clamp(0, 1)[:, None]
