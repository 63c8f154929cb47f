"""Pictures for the tests, made from a seed."""

import math
import os
from fractions import Fraction
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.nn import functional

from dmvc_torch import render_pair

DATA = Path(os.environ.get("DMVC_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the data folder is absent; see DMVC_DATA")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def texture(height, width, channels=1, seed=0):
    """uint8 [channels, H, W], with detail at every scale."""
    generator = seeded(seed)
    picture = torch.zeros(1, channels, height, width)
    for cell, strength in ((24, 30), (8, 20), (3, 10)):
        shape = (height // cell + 2, width // cell + 2)
        noise = torch.randn(1, 1, *shape, generator=generator)
        noise = noise + torch.randn(1, channels, *shape, generator=generator) * cell / 40
        picture += strength * functional.interpolate(noise, scale_factor=cell, mode="bicubic")[..., :height, :width]
    return (picture[0] + 128).round().clamp(0, 255).to(torch.uint8)


def stripes(height, width, channels=1, angle=0.04, period=5.3):
    """uint8 [channels, H, W]: slats over a faint texture."""
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    slats = (2 * ((y * math.cos(angle) + x * math.sin(angle)) * math.tau / period).sin()).tanh()
    return (texture(height, width, channels) / 4 + 96 + 50 * slats).round().byte()


def views(height, width, *shifts, channels=1, seed=0):
    """A target, then a reference for each shift (x, y): the target's pixel p is the reference's p + shift."""
    margin = max([64, *(abs(step) for shift in shifts for step in shift)])
    scene = texture(height + 2 * margin, width + 2 * margin, channels, seed)
    return [scene[:, margin - y :, margin - x :][:, :height, :width].clone() for x, y in ((0, 0), *shifts)]


def clip(frames, height, width, speed=(2, 1), channels=1, seed=0):
    """uint8 [frames, channels, H, W]: a frame's pixel p is the frame before's p + speed."""
    shifts = [(-speed[0] * frame, -speed[1] * frame) for frame in range(1, frames)]
    return torch.stack(views(height, width, *shifts, channels=channels, seed=seed))


def write_video(path, frames, codec="ffv1", layout="yuv420p", rotation=0, **fields):
    """frames: av.VideoFrames, which are converted to the layout."""
    import av  # here and below, so that the devices' tests load without it

    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, Fraction(30000, 1001))
        stream.width, stream.height, stream.pix_fmt = frames[0].width, frames[0].height, layout
        for name, value in fields.items():
            setattr(stream.codec_context, name, value)
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in [*(each.reformat(format=layout) for each in frames), None]:
            container.mux(stream.encode(frame))
    return path


@cache
def panorama_pair(rows=32, seed=1):
    """A reference and a target of one rendered room, uint8 [3, rows, 2 * rows], and the target's pose."""
    return render_pair([texture(2 * rows, 4 * rows, 3, seed + number) for number in range(3)], rows, seed)


def psnr(original, decoded):
    return float(10 * (255**2 / (original.float() - decoded.float()).square().mean().clamp(min=1e-6)).log10())


def x264(frames, settings="", profile="baseline", layout="yuv420p", preset="medium"):
    """The bytes of a bare H.264 stream, from uint8 [frames, 1 or 3, H, W]."""
    import av

    codec = av.VideoCodecContext.create("libx264", "w")
    codec.height, codec.width = frames.shape[-2:]
    codec.pix_fmt, codec.time_base = layout, Fraction(1, 10)
    codec.options = {"preset": preset, "x264-params": f"threads=1:{settings}"} | (
        {"profile": profile} if profile else {}
    )
    packets = []
    for number, pixels in enumerate(frames.expand(-1, 3, -1, -1).permute(0, 2, 3, 1).contiguous().numpy()):
        frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format=layout)
        frame.pts = number
        packets += codec.encode(frame)
    return b"".join(map(bytes, [*packets, *codec.encode(None)]))


@cache
def stereo_clip(frames=4, height=64, width=96, channels=1, seed=0):
    """The left and the right camera's frames, as the rig drives towards a slanted, rippling wall."""
    scene = texture(3 * height, 3 * width, channels, seed).float()[None]
    scene = scene + 25 * torch.randn(1, 1, 3 * height, 3 * width, generator=seeded(seed))
    y, x = torch.meshgrid(torch.arange(height) - height / 2, torch.arange(width) - width / 2, indexing="ij")
    clips = []
    for camera in (0, 1):
        grids = []
        for frame in range(frames):
            across = (x + camera * (5 + y / 16) * 1.06**frame) / 1.06**frame + 1.7 * frame
            down = y / 1.06**frame + (across / 9 + 2 * frame).sin()
            grids.append(torch.stack([across / width, down / height], -1) / 1.5)
        clips.append(functional.grid_sample(scene.expand(frames, -1, -1, -1), torch.stack(grids), align_corners=False))
    return [each.round().clamp(0, 255).byte() for each in clips]
