"""Making many scenes of a few, and references as real cameras give them. Pictures are float, in 0..255."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as vision

from dmvc_torch.codecs.progressive.alignment import sample
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.pixels import to_pillow


def vary_scene(views: Tensor, rng: Rng) -> Tensor:
    """Change all views [views, 3, H, W] alike: size, orientation, colours and contrast."""
    views = views.clamp(0, 255) / 255
    if rng.happens(0.55):
        size = [max(8, round(side * rng.uniform(0.6, 1.2))) for side in views.shape[-2:]]
        views = vision.resize(views, size, InterpolationMode.BICUBIC, antialias=rng.happens(0.6)).clamp(0, 1)
    for flip in (vision.horizontal_flip, vision.vertical_flip):
        views = flip(views) if rng.happens(0.5) else views
    if rng.happens(0.25):
        views = views.mT
    if rng.happens(0.6):
        views = vision.permute_channels(views, rng.sample(range(3), 3))
    if rng.happens(0.2):
        views = vision.invert(views)
    if rng.happens(0.6):
        views = vision.adjust_gamma(views, rng.log_uniform(0.7, 1.4))
        views = vision.adjust_brightness(
            vision.adjust_contrast(views, rng.log_uniform(0.7, 1.5)), rng.uniform(0.85, 1.15)
        )
    if rng.happens(0.15):  # as many cameras do
        views = vision.adjust_sharpness(views, rng.uniform(1.3, 2.4))
    return 255 * views


def add_noise(views: Tensor, rng: Rng) -> Tensor:
    return views + rng.noise(len(views), 1, *views.shape[2:]) * rng.log_uniform(0.4, 2.5)


def vary_camera(view: Tensor, rng: Rng) -> Tensor:
    """Change one view [3, H, W]: exposure, white balance, shading, alignment and sharpness."""
    if rng.happens(0.15):
        balance = 1 + 0.06 * rng.noise(3, 1, 1)
        view = (
            255
            * vision.adjust_gamma(view.clamp(0, 255) / 255, rng.log_uniform(0.85, 1.18))
            * rng.log_uniform(0.6, 1.4)
            * balance
        )
    if rng.happens(0.2):
        view = view * (1 + rng.uniform(0, 0.03) * _smooth_noise(view, rng.randint(2, 8), rng))
    if rng.happens(0.2):
        height, width = view.shape[1:]
        wobble = [rng.gauss(0, 1.2) + rng.uniform(0, 0.5) * _smooth_noise(view, 3, rng) for _ in "xy"]
        x, y = torch.arange(width) + wobble[0], torch.arange(height)[:, None] + wobble[1]
        view = sample(view, x.expand(2, -1, -1), y.expand(2, -1, -1))[:, 0]
    if rng.happens(0.08):
        view = 255 * vision.adjust_sharpness(view.clamp(0, 255) / 255, rng.uniform(0, 1.7))
    return view


def to_bytes(view: Tensor) -> Tensor:
    return view.round().clamp(0, 255).to(torch.uint8)


def compress(view: Tensor, quality: int, rng: Rng) -> Tensor:
    """A uint8 view after JPEG or WebP, at about the fidelity of a decoded picture of this quality."""
    file = io.BytesIO()
    level = min(max(round(quality * 1.2 + rng.gauss(0, 12)), 8), 95)
    name, options = ("JPEG", {}) if rng.happens(0.35) else ("WEBP", {"method": 1})
    to_pillow(view.numpy()).save(file, name, quality=level, **options)
    return torch.tensor(np.array(Image.open(file).convert("RGB"))).permute(2, 0, 1)


def _smooth_noise(like: Tensor, cells: int, rng: Rng) -> Tensor:
    return functional.interpolate(rng.noise(1, 1, cells, cells), like.shape[-2:], mode="bicubic")[0]
