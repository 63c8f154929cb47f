"""Standard codecs for one picture, uint8 [C, H, W]. Colour is 4:2:0, unless a name says otherwise."""

import io
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import av
import numpy as np
import torch
from PIL import Image

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.errors import DmvcError
from dmvc_torch.evaluation.curves import Curve, Measure, measure
from dmvc_torch.media.pixels import Pixels, from_pillow, to_pillow
from dmvc_torch.transform.colour import MID_GREY, from_planes, from_ycbcr, to_planes, to_ycbcr

PILLOW_QUALITIES = (5, 15, 30, 50, 70, 85, 93, 97)
QPS = (47, 42, 37, 32, 27, 22, 17, 12)
FULL_COLOUR = "HEVC intra 4:4:4"
_HEVC_LEAST_SIDE = 64
_HEVC_FIRST_NON_PICTURE = 32  # NAL unit types from here on are parameter sets and notes


def pillow_curve(pixels: Pixels, measure: Measure = measure, *, name: str, **options: object) -> Curve:
    curve = []
    for quality in PILLOW_QUALITIES:
        file = io.BytesIO()
        try:
            to_pillow(pixels).save(file, name, quality=quality, **options)
        except (OSError, ValueError, RuntimeError) as error:
            raise DmvcError(f"{name} cannot code this picture: {error}") from None
        decoded = Image.open(file).convert("L" if len(pixels) == 1 else "RGB")
        curve.append(measure(quality, len(file.getvalue()), pixels, from_pillow(decoded, name).samples))
    return curve


def hevc_curve(pixels: Pixels, measure: Measure = measure) -> Curve:
    return [measure(qp, *hevc_intra(pixels, qp)) for qp in QPS]


def hevc_full_colour_curve(pixels: Pixels, measure: Measure = measure) -> Curve:
    height, width = pixels.shape[1:]
    padded = np.pad(pixels, [(0, 0), *((0, max(0, _HEVC_LEAST_SIDE - side)) for side in (height, width))], mode="edge")
    coded = {qp: hevc_full_colour(padded, qp) for qp in QPS}
    return [measure(qp, size, pixels, decoded[:, :height, :width]) for qp, (size, decoded) in coded.items()]


def hevc_intra(pixels: Pixels, qp: int) -> tuple[int, Pixels, Pixels]:
    """x265 at preset slow, tuned for PSNR. Only the picture's own units count, not the parameter sets."""
    channels, height, width = pixels.shape
    padding = [(0, 0), *((0, max(_HEVC_LEAST_SIDE - side, side % 2 * (channels > 1))) for side in (height, width))]
    padded = np.pad(pixels, padding, mode="edge")
    planes = to_planes(torch.tensor(padded).float())
    samples = torch.cat([plane.flatten() for plane in planes]).add(MID_GREY).round().clamp(0, 255).byte()
    layout = "gray" if channels == 1 else "yuv420p"
    frame = av.VideoFrame.from_ndarray(samples.view(-1, padded.shape[2]).numpy(), layout)
    packets, decoded = _through_x265(frame, qp, "slow")
    parts = (torch.tensor(decoded.to_ndarray()).flatten() - float(MID_GREY)).split([plane.numel() for plane in planes])
    picture = from_planes([part.view_as(plane) for part, plane in zip(parts, planes, strict=True)])
    return coded_bytes(packets), pixels, picture[:, :height, :width].round().clamp(0, 255).byte().numpy()


def hevc_full_colour(pixels: Pixels, qp: int, preset: str = "slow") -> tuple[int, Pixels]:
    """Code a colour picture by x265 in 4:4:4, as BPG does. Returns its bytes, and the decoded picture."""
    planes = to_ycbcr(torch.tensor(pixels).float()).add(MID_GREY).round().clamp(0, 255).byte()
    packets, decoded = _through_x265(av.VideoFrame.from_ndarray(planes.contiguous().numpy(), "yuv444p"), qp, preset)
    picture = from_ycbcr(torch.tensor(decoded.to_ndarray()) - float(MID_GREY))
    return coded_bytes(packets), picture.round().clamp(0, 255).byte().numpy()


def _through_x265(frame: av.VideoFrame, qp: int, preset: str) -> tuple[list[av.Packet], av.VideoFrame]:
    try:
        encoder = av.VideoCodecContext.create("libx265", "w")
        encoder.height, encoder.width = frame.height, frame.width
        encoder.pix_fmt, encoder.time_base = frame.format.name, Fraction(1, 15)
        settings = f"qp={qp}:ipratio=1:keyint=1:rdoq-level=2:log-level=none"
        encoder.options = {"preset": preset, "tune": "psnr", "x265-params": settings}
        packets = [*encoder.encode(frame), *encoder.encode(None)]
        decoder = av.VideoCodecContext.create("hevc", "r")
        (decoded,) = (each for packet in [*packets, None] for each in decoder.decode(packet))
    except av.FFmpegError as error:
        raise DmvcError(f"x265 cannot code this picture: {error}") from None
    return packets, decoded


def coded_bytes(packets: Sequence[av.Packet]) -> int:
    units = (unit for packet in packets for unit in bytes(packet).split(b"\0\0\1")[1:])
    return sum(len(unit) for unit in units if unit[0] >> 1 < _HEVC_FIRST_NON_PICTURE)


ANCHORS: dict[str, Callable[[Pixels, Measure], Curve]] = {
    "JPEG": partial(pillow_curve, name="JPEG", optimize=True),
    "AVIF": partial(pillow_curve, name="AVIF", speed=6),
    "HEVC intra": hevc_curve,
}


def anchors_for(codec: Codec, pixels: Pixels) -> dict[str, Callable[[Pixels, Measure], Curve]]:
    return ANCHORS | ({FULL_COLOUR: hevc_full_colour_curve} if codec.full_colour and len(pixels) == 3 else {})
