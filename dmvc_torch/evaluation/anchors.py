"""Standard codecs for one picture, uint8 [C, H, W]. Colour is 4:2:0 in all of them, as in ours."""

import io
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import av
import numpy as np
import torch
from PIL import Image

from dmvc_torch.errors import DmvcError
from dmvc_torch.evaluation.curves import Curve, measure
from dmvc_torch.media.pixels import Pixels, from_pillow, to_pillow
from dmvc_torch.transform.colour import MID_GREY, from_planes, to_planes

PILLOW_QUALITIES = (5, 15, 30, 50, 70, 85, 93, 97)
QPS = (47, 42, 37, 32, 27, 22, 17, 12)
_HEVC_LEAST_SIDE = 64
_HEVC_FIRST_NON_PICTURE = 32  # NAL unit types from here on are parameter sets and notes


def pillow_curve(pixels: Pixels, spherical: bool = False, *, name: str, **options: object) -> Curve:
    curve = []
    for quality in PILLOW_QUALITIES:
        file = io.BytesIO()
        try:
            to_pillow(pixels).save(file, name, quality=quality, **options)
        except (OSError, ValueError, RuntimeError) as error:
            raise DmvcError(f"{name} cannot code this picture: {error}") from None
        decoded = Image.open(file).convert("L" if len(pixels) == 1 else "RGB")
        curve.append(measure(quality, len(file.getvalue()), pixels, from_pillow(decoded, name), spherical))
    return curve


def hevc_curve(pixels: Pixels, spherical: bool = False) -> Curve:
    return [measure(qp, *hevc_intra(pixels, qp), spherical) for qp in QPS]


def hevc_intra(pixels: Pixels, qp: int) -> tuple[int, Pixels, Pixels]:
    """x265 at preset slow, tuned for PSNR. Only the picture's own units count, not the parameter sets."""
    channels, height, width = pixels.shape
    padding = [(0, 0), *((0, max(_HEVC_LEAST_SIDE - side, side % 2 * (channels > 1))) for side in (height, width))]
    padded = np.pad(pixels, padding, mode="edge")
    planes = to_planes(torch.tensor(padded).float())
    samples = torch.cat([plane.flatten() for plane in planes]).add(MID_GREY).round().clamp(0, 255).byte()
    layout = "gray" if channels == 1 else "yuv420p"
    try:
        encoder = av.VideoCodecContext.create("libx265", "w")
        encoder.height, encoder.width = padded.shape[1:]
        encoder.pix_fmt, encoder.time_base = layout, Fraction(1, 15)
        encoder.options = {
            "preset": "slow",
            "tune": "psnr",
            "x265-params": f"qp={qp}:ipratio=1:keyint=1:log-level=none",
        }
        frame = av.VideoFrame.from_ndarray(samples.view(-1, encoder.width).numpy(), layout)
        packets = [*encoder.encode(frame), *encoder.encode(None)]
        decoder = av.VideoCodecContext.create("hevc", "r")
        (decoded,) = (frame for packet in [*packets, None] for frame in decoder.decode(packet))
    except av.FFmpegError as error:
        raise DmvcError(f"x265 cannot code this picture: {error}") from None
    parts = (torch.tensor(decoded.to_ndarray()).flatten() - float(MID_GREY)).split([plane.numel() for plane in planes])
    picture = from_planes([part.view_as(plane) for part, plane in zip(parts, planes, strict=True)])
    return coded_bytes(packets), pixels, picture[:, :height, :width].round().clamp(0, 255).byte().numpy()


def coded_bytes(packets: Sequence[av.Packet]) -> int:
    units = (unit for packet in packets for unit in bytes(packet).split(b"\0\0\1")[1:])
    return sum(len(unit) for unit in units if unit[0] >> 1 < _HEVC_FIRST_NON_PICTURE)


ANCHORS: dict[str, Callable[[Pixels, bool], Curve]] = {
    "JPEG": partial(pillow_curve, name="JPEG", optimize=True),
    "AVIF": partial(pillow_curve, name="AVIF", speed=6),
    "HEVC intra": hevc_curve,
}
