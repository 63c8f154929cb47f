"""Short clips to train on: real footage behind a moving window, and renders. Pixels are floats in 0..255."""

import io
import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.datasets.views import Pictures
from dmvc_torch.learning.synthetic import augment
from dmvc_torch.learning.synthetic.clips import render_clip, walk
from dmvc_torch.learning.synthetic.drives import render_drive
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.frames import Frame, full_chroma, with_channels
from dmvc_torch.media.video import open_clip
from dmvc_torch.sideinfo.exact import positions
from dmvc_torch.transform.colour import MID_GREY, to_ycbcr

_FILES, _FRAMES = 8, 300  # that are held in memory, from the start of each file
_LEAST_SCALE = 1.8  # real footage is scaled down, which takes out most of what its own codec did
_STRIDES = (1, 1, 1, 2, 2, 3)
# Shares of the clips.
_REAL, _DRIVE, _PAIR, _SHAKEN, _NOISY, _JPEG, _CUT, _FLASH, _FROZEN = 0.6, 0.3, 0.25, 0.7, 0.6, 0.25, 0.03, 0.03, 0.02


class Footage:
    """Draws clips [cameras, frames, 1 or 3, H, W] of luma, Cb and Cr."""

    def __init__(self, videos: Sequence[object], textures: Sequence[object]) -> None:
        self._videos, self._textures, self._read = videos, textures, Pictures()
        self._frames = lru_cache(_FILES)(_first_frames)

    def __call__(self, size: tuple[int, int], frames: int, colour: bool, rng: Rng) -> Tensor:
        if self._videos and (rng.happens(_REAL) or not self._textures):
            clips = _excerpt(self._frames(str(rng.choice(self._videos))), size, frames, colour, rng)[None]
        elif not colour and rng.happens(_DRIVE):
            clips = render_drive(lambda: self._texture(False, rng), size, frames, rng)[:, :, None]
            clips = clips.flip(0) if rng.happens(0.5) else clips
        else:
            places = [0.0, rng.choice([-1.0, 1.0])] if rng.happens(_PAIR) else [0.0]
            clips = render_clip(lambda: self._texture(colour, rng), size, frames, places, rng)
        return _through_camera(_with_mishaps(clips, rng), rng)

    def _texture(self, colour: bool, rng: Rng) -> Tensor:
        picture = self._read(rng.choice(self._textures))
        top, left = (rng.randint(0, max(0, side - 768)) for side in picture.shape[1:])
        picture = augment.vary_scene(picture[None, :, top : top + 768, left : left + 768], rng)[0]
        return to_ycbcr(picture)[: 3 if colour else 1] + MID_GREY


def _first_frames(path: str) -> list[Frame]:
    with open_clip(path) as clip:
        return [with_channels(frame, 3) for frame in itertools.islice(clip.frames, _FRAMES)]


def _excerpt(clip: list[Frame], size: tuple[int, int], frames: int, colour: bool, rng: Rng) -> Tensor:
    """Film some frames again through a window that shakes, pans and zooms. A short clip runs to and fro."""
    stride = rng.choice(_STRIDES) * rng.choice((1, 1, -1))
    first, period = rng.randrange(len(clip)), max(1, 2 * len(clip) - 2)
    numbers = [(first + stride * n) % period for n in range(frames)]
    chosen = [full_chroma(clip[min(n, period - n)][: 1 + colour]) for n in numbers]
    source = torch.from_numpy(np.stack(chosen)).float()
    source = source.flip(3) if rng.happens(0.5) else source
    most = min(have / want for have, want in zip(source.shape[2:], size, strict=True))
    scale = rng.log_uniform(_LEAST_SCALE, max(_LEAST_SCALE, 0.9 * most))
    fine = [round(side * min(scale, 2)) for side in size]
    if scale > 2:
        source = functional.interpolate(source, scale_factor=2 / scale, mode="bilinear", antialias=True)
    sides = torch.tensor(source.shape[:1:-1]).view(2, 1, 1)
    x, y = centred = positions(torch.empty(fine)) - torch.tensor(fine[::-1]).view(2, 1, 1) / 2
    centre = sides / 2 + (sides - torch.tensor(fine[::-1]).view(2, 1, 1)).clamp(min=0) * 0.2 * rng.noise(2, 1, 1).tanh()
    pace = rng.log_uniform(0.3, 10) * rng.happens(_SHAKEN)
    right, down, zoom, turn = (pace * walk(frames, rng, 4) * torch.tensor([1, 0.5, 4e-4, 2e-4])).T[..., None, None]
    places = centre + centred + torch.stack([right + zoom * x - turn * y, down + zoom * y + turn * x], 1)
    grid = (2 * places / sides - 1).permute(0, 2, 3, 1)
    seen = functional.grid_sample(source, grid, "bilinear", "reflection", False)
    seen = functional.interpolate(seen, size, mode="bicubic", antialias=True)
    seen[:, :1] = (seen[:, :1] - MID_GREY) * rng.log_uniform(0.8, 1.5) * rng.choice((1, 1, 1, -1)) + MID_GREY
    return seen


def _with_mishaps(clips: Tensor, rng: Rng) -> Tensor:
    frame = rng.randrange(1, clips.shape[1])
    if rng.happens(_CUT):
        clips[:, frame:] = clips[:, frame:].flip(-1, -2)
    if rng.happens(_FLASH):
        clips[:, frame, 0] *= rng.uniform(1.2, 2)
    if rng.happens(_FROZEN):
        clips[:, frame:] = clips[:, frame, None].clone()
    return clips


def _through_camera(clips: Tensor, rng: Rng) -> Tensor:
    clips[1:, :, 0] *= rng.log_uniform(0.85, 1.15)
    if rng.happens(_NOISY):
        clips = clips + rng.noise(*clips.shape) * rng.log_uniform(0.4, 2.5)
    clips = clips.round().clamp(0, 255)
    if rng.happens(_JPEG):
        quality = rng.randint(70, 95)
        for luma in (frame[0] for clip in clips for frame in clip):
            Image.fromarray(luma.byte().numpy()).save(file := io.BytesIO(), "JPEG", quality=quality)
            luma.copy_(torch.tensor(np.array(Image.open(file))))
    return clips
