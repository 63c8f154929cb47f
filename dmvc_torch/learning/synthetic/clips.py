"""Rendered clips: textured cut-outs that move, turn and bend in front of each other, before a shaking camera."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.synthetic.layers import cut_out, look_up
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.transform.resampling import pool, resize

_FINE = 2  # clips are rendered at this multiple of their size, so that they alias as a camera's do


def render_clip(
    texture: Callable[[], Tensor], size: tuple[int, int], frames: int, places: list[float], rng: Rng
) -> Tensor:
    """Render a clip for cameras at these places, in baselines: [cameras, frames, C, H, W] in 0..255.

    texture() gives a float picture [C, h, w].
    """
    height, width = (_FINE * side for side in size)
    y, x = torch.meshgrid(torch.arange(height).float(), torch.arange(width).float(), indexing="ij")
    pixels = torch.stack([x, y])
    pace = _FINE * rng.log_uniform(0.5, 5.5)  # of the fastest things, in pixels per frame
    camera = _rigid(pixels, frames, 0 if rng.happens(0.25) else pace * rng.log_uniform(0.08, 1), rng)
    nearest = _FINE * rng.log_uniform(4, 36)
    clip = torch.zeros(())
    for layer, depth in enumerate(sorted(rng.uniform(0.25, 1) for _ in range(rng.randint(2, 4)))):
        moved = pixels + camera * rng.choice([1, 0.5 + depth])
        if layer and rng.happens(0.8):
            moved = moved + _rigid(pixels, frames, pace * rng.log_uniform(0.15, 1), rng)
        if rng.happens(0.75 if layer else 0.25):
            moved = moved + _bend(pixels, frames, pace * rng.log_uniform(0.1, 0.6), rng)
        disparity = nearest * (depth + rng.gauss(0, 0.3) * (y - height / 2) / width)
        seen_x = torch.cat([moved[:, 0] + place * disparity for place in places])
        seen_y = moved[:, 1].repeat(len(places), 1, 1)
        colours = _shown(texture, seen_x, seen_y, frames, rng)
        if layer:
            coarse = cut_out(seen_x[:, ::2, ::2] / width, seen_y[:, ::2, ::2] / width, width // 2, rng)
            colours = clip.lerp(colours, resize(coarse, (height, width)))
        clip = colours
    clip = pool(clip, _FINE) if rng.happens(0.5) else functional.interpolate(clip, size, mode="bicubic", antialias=True)
    return _with_fixtures(clip, rng).unflatten(0, (len(places), frames))


def _shown(texture: Callable[[], Tensor], x: Tensor, y: Tensor, frames: int, rng: Rng) -> Tensor:
    """A layer's colours, with motion blur, changing light, and parts that turn into something else."""
    picture = texture()
    zoom = rng.log_uniform(0.6, 1.8)
    size = [max(8, round(side * zoom * rng.log_uniform(0.8, 1.25))) for side in picture.shape[1:]]
    picture = functional.interpolate(picture[None], size, mode="bicubic", antialias=True)[0]
    cameras, seed = len(x) // frames, rng.random()

    def seen(x: Tensor, y: Tensor) -> Tensor:
        return look_up(picture, x, y, Rng(seed), "bilinear")

    if frames > 1 and rng.happens(0.5):
        shutter = rng.uniform(0.03, 0.2)
        speed_x, speed_y = (torch.gradient(each.unflatten(0, (cameras, -1)), dim=1)[0].flatten(0, 1) for each in (x, y))
        colours = (
            seen(x + shutter * speed_x, y + shutter * speed_y) + seen(x - shutter * speed_x, y - shutter * speed_y)
        ) / 2
    else:
        colours = seen(x, y)

    def field(cells: int) -> Tensor:
        values = walk(frames, rng, 1, cells, cells).repeat(cameras, 1, 1, 1)
        return functional.interpolate(values, x.shape[1:], mode="bilinear")

    if rng.happens(0.35):
        colours = colours.lerp(
            seen(x + rng.uniform(3, 30), y + rng.uniform(3, 30)),
            (field(rng.randint(5, 14)) / 5 - 0.5).clamp(0, 1),
        )
    if rng.happens(0.7):
        colours = colours * (1 + rng.log_uniform(0.001, 0.012) * field(rng.randint(1, 9)))
    return colours


def walk(frames: int, rng: Rng, *shape: int) -> Tensor:
    """Positions [frames, *shape] around 0, whose speed is about 1 per frame and changes over a few frames."""
    memory = math.exp(-1 / rng.log_uniform(1.5, 20))
    speeds = list(rng.noise(frames, *shape))
    for frame in range(1, frames):
        speeds[frame] = memory * speeds[frame - 1] + math.sqrt(1 - memory**2) * speeds[frame]
    positions = torch.stack(speeds).cumsum(0)
    return positions - positions.mean(0)


def _rigid(pixels: Tensor, frames: int, pace: float, rng: Rng) -> Tensor:
    """Shift, zoom, turn and shear, as displacements [frames, 2, H, W]."""
    half = pixels.shape[2] / 2
    x, y = pixels[0] / half - rng.uniform(0.5, 1.5), pixels[1] / half - rng.uniform(0.3, 1.3)
    zero, one = torch.zeros_like(x), torch.ones_like(x)
    modes = torch.stack([one, zero, zero, one, x, y, -y, x, x, -y]).unflatten(0, (-1, 2))
    sizes = torch.tensor([1, 0.6, rng.log_uniform(0.1, 1.5), rng.log_uniform(0.1, 0.8), rng.uniform(0, 0.3)])
    return torch.tensordot(pace * sizes * walk(frames, rng, len(sizes)), modes, dims=1)


def _bend(pixels: Tensor, frames: int, pace: float, rng: Rng) -> Tensor:
    cells = rng.randint(3, 12)
    coarse = functional.interpolate(walk(frames, rng, 2, cells, cells), scale_factor=4, mode="bicubic")
    return resize(coarse * (pace * min(1, 5 / cells)), pixels.shape[1:])


def _with_fixtures(clip: Tensor, rng: Rng) -> Tensor:
    """Dark borders and captions, which stay where they are."""
    if rng.happens(0.2):
        for dim in (-2, -1):
            for end in (0, 1):
                if rng.happens(0.5):
                    side = rng.randint(1, 5)
                    clip.narrow(dim, end * (clip.shape[dim] - side), side).mul_(rng.uniform(0, 0.4))
    if rng.happens(0.1):
        caption = clip[..., rng.randrange(clip.shape[-2]) :, rng.randrange(clip.shape[-1]) :][..., :10, :48]
        caption.copy_(255 * rng.noise(*caption.shape[-2:]).mul(3).sigmoid())
    return clip
