"""What another real camera does to a view: its pose, its light and its codec. Pictures are [3, H, W] in 0..255."""

import math
from fractions import Fraction

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.synthetic.layers import cut_out
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sideinfo.exact import positions, sample

_TO_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32)
_NEUTRAL = np.array([0, 128, 128], np.float32)[:, None]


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


def through_hevc(view: Tensor, qp: int) -> Tensor:
    """Return a uint8 view after x265's intra coding in 4:4:4."""
    encoder = av.CodecContext.create("libx265", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = view.shape[1:]
    encoder.pix_fmt, encoder.time_base = "yuv444p", Fraction(1, 15)
    settings = f"qp={qp}:ipratio=1:keyint=1:log-level=none:pools=none:frame-threads=1:rdoq-level=2"
    encoder.options = {"preset": "veryfast", "tune": "psnr", "x265-params": settings}
    planes = (_TO_YCBCR @ view.flatten(1).numpy() + _NEUTRAL).round().clip(0, 255).astype(np.uint8)
    packets = [
        *encoder.encode(av.VideoFrame.from_ndarray(planes.reshape(view.shape), "yuv444p")),
        *encoder.encode(None),
    ]
    decoder = av.CodecContext.create("hevc", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    (frame,) = (each for packet in [*packets, None] for each in decoder.decode(packet))
    decoded = np.linalg.inv(_TO_YCBCR) @ (frame.to_ndarray().reshape(3, -1) - _NEUTRAL)
    return torch.from_numpy(decoded.round().clip(0, 255).astype(np.uint8)).view(view.shape)
