"""A clip's frames: 8-bit planes in the clip's own range and colour matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmvc_torch.media.pixels import Pixels
from dmvc_torch.media.playback import Playback

if TYPE_CHECKING:
    import av

Frame = list[Pixels]  # luma [1, H, W] and, with colour, chroma [2, H / 2, W / 2], rounded up


def shape_of(frame: Frame) -> tuple[int, int, int]:
    """Channels, height and width."""
    return 2 * len(frame) - 1, frame[0].shape[1], frame[0].shape[2]


def with_channels(frame: Frame, channels: int) -> Frame:
    """Drop a frame's colour, or give it a neutral one."""
    if channels == 1 or len(frame) > 1:
        return frame[: 1 + channels // 3]
    return [frame[0], np.full((2, *frame[0][0, ::2, ::2].shape), 128, np.uint8)]


def full_chroma(frame: Frame) -> Pixels:
    """Repeat each sample of chroma, for an array [1 or 3, H, W]."""
    _, height, width = frame[0].shape
    return np.concatenate([frame[0], *(each.repeat(2, 1).repeat(2, 2)[:, :height, :width] for each in frame[1:])])


def from_av(picture: av.VideoFrame) -> Frame:
    """Copy the planes of a PyAV frame in a planar format of 8 bits."""
    luma, *chroma = (_samples(plane) for plane in picture.planes)
    return [luma[None].copy(), np.stack(chroma)] if chroma else [luma[None].copy()]


def to_av(frame: Frame) -> av.VideoFrame:
    import av

    _, height, width = frame[0].shape
    picture = av.VideoFrame(width, height, "yuv420p" if len(frame) > 1 else "gray")
    for plane, samples in zip(picture.planes, (each for component in frame for each in component), strict=True):
        _samples(plane)[:] = samples
    return picture


def tag(codec: av.VideoCodecContext, playback: Playback) -> None:
    """Have an encoder state the colour and the pixels' shape."""
    codec.color_range, codec.colorspace = playback.range, playback.matrix
    codec.color_primaries, codec.color_trc = playback.primaries, playback.transfer
    codec.sample_aspect_ratio = playback.pixel_aspect


def padded_to_even(frame: Frame) -> Frame:
    luma, *chroma = frame
    _, height, width = luma.shape
    if height % 2 or width % 2:
        luma = np.pad(luma, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    return [luma, *chroma]


def _samples(plane: av.video.plane.VideoPlane) -> Pixels:
    return np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[: plane.height, : plane.width]  # type: ignore[call-overload]
