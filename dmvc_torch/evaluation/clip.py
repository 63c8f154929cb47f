"""A clip's rate-distortion curve, beside those of standard codecs."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmvc_torch.api.clip_encoding import encode_clip
from dmvc_torch.api.clips import decode_clip
from dmvc_torch.codecs.clip_inputs import ClipSource, HeldClip, Size, as_clip
from dmvc_torch.codecs.clip_streams import as_clips, raw_size
from dmvc_torch.codecs.inputs import Prior
from dmvc_torch.codecs.options import DEFAULT_GOP, Use, as_count
from dmvc_torch.codecs.references import reference_name
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.codecs.table import DEFAULT_CODEC, accepted, codec_named
from dmvc_torch.evaluation.clip_anchors import clip_anchors
from dmvc_torch.evaluation.curves import Curve, Evaluation, Point, Trace, bd_rate, decibels
from dmvc_torch.evaluation.scene import as_qualities
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.limits import MOST_FRAMES, MOST_GOP


@dataclass(frozen=True)
class ClipEvaluation(Evaluation):
    traces: dict[str, list[Trace]]  # one for each point of each curve

    def middle_traces(self) -> dict[str, Trace]:
        """Pick our trace at the middle quality, and each anchor's at the nearest PSNR."""
        ours = next(iter(self.curves.values()))
        nearest = {
            name: min(range(len(curve)), key=lambda place: abs(curve[place].psnr - ours[len(ours) // 2].psnr))
            for name, curve in self.curves.items()
        }
        return {
            f"{name} at {self.curves[name][place].setting}": self.traces[name][place] for name, place in nearest.items()
        }

    def traces_as_csv(self) -> str:
        rows = [
            f"{name},{point.setting},{frame},{size:.1f},{psnr:.3f}\n"
            for name, curve in self.curves.items()
            for point, trace in zip(curve, self.traces[name], strict=True)
            for frame, (size, psnr) in enumerate(zip(trace.bytes, trace.psnr, strict=True))
        ]
        return "".join(["codec,setting,frame,bytes,psnr\n", *rows])


def evaluate_clip(
    clip: ClipSource,
    references: Sequence[ClipSource] | ClipSource = (),
    *,
    codec: str = DEFAULT_CODEC,
    qualities: Sequence[int] = (20, 40, 60, 80),
    gop: int = DEFAULT_GOP,
    gray: bool = False,
    size: Size | None = None,
    frames: int | None = None,
    step: int = 1,
    table: str | None = None,
    domain: str | None = None,
    prior: Prior | None = None,
    device: str | None = None,
    on_step: Callable[[int, int, str], None] | None = None,
    **more: Any,
) -> ClipEvaluation:
    """Measure a clip's real bytes against PSNR, beside H.264 and motion JPEG.

    The bytes are those of the received stream, and the frames are decoded from them alone. PSNR is over all stored
    samples. The frames are held in memory.

    Args:
        clip: The clip to code, in any form that `encode_clip` takes.
        references: The other cameras' clips.
        codec: The codec's name.
        qualities: One for each point of the curve.
        gop: The distance between key frames, for the anchors too.
        gray: Keep only luma.
        size: The (width, height) of a raw file.
        frames: The most frames to use.
        step: Use every step-th frame.
        table: As for `encode_clip`.
        domain: As for `encode_clip`.
        prior: As for `decode_clip`.
        device: Where to decode.
        on_step: Called with (done, total, name) before each point and each anchor.
        **more: Further options that the codec declares.

    Returns:
        The curves, the BD-rate against each anchor, and each frame's bytes and PSNR.

    Raises:
        DmvcError: As `encode_clip` and `decode_clip` do.

    Example:
        >>> import dmvc_torch
        >>> found = dmvc_torch.evaluate_clip("clip.mp4", qualities=[50], gop=2)
        >>> len(found.traces["dmvc pyramid"][0].psnr)
        2
    """
    levels, anchors = as_qualities(qualities), clip_anchors(as_count(gop, "the GOP", MOST_GOP))
    every = as_count(step, "the step", MOST_FRAMES)
    end = None if frames is None else (as_count(frames, "the number of frames", MOST_FRAMES) - 1) * every + 1

    def held(source: object, name: str, size: Size | None) -> HeldClip:
        with as_clip(source, name, size) as opened:
            opened = opened.in_grey() if gray else opened
            return HeldClip(opened.name, opened.playback, list(itertools.islice(opened.frames, 0, end, every)))

    own = held(clip, "the clip", size)
    shape = own.frames[0][0].shape
    others = [held(each, reference_name(each, n), raw_size(each, shape)) for n, each in enumerate(as_clips(references))]
    chosen, more = codec_named(codec), more | {"table": table, "domain": domain, "prior": prior}
    options = accepted(chosen, Use.ENCODE_CLIP | Use.DECODE_CLIP, more)
    receive: Callable = partial(
        decode_clip, references=others, device=device, **chosen.options_for(Use.DECODE_CLIP, options)
    )
    ours, total = f"dmvc {codec}", len(levels) + len(anchors)
    found: dict[str, list[tuple[Point, Trace]]] = {ours: []}
    for done, quality in enumerate(levels):
        if on_step is not None:
            on_step(done, total, f"quality {quality}")
        buffer = encode_clip(own, codec, quality, gop=gop, **chosen.options_for(Use.ENCODE_CLIP, options))
        assert isinstance(buffer, bytes)
        received = receive(buffer).received
        assert received is not None
        decoded: list[DecodedFrame] = []
        receive(received, on_frame=decoded.append)
        found[ours].append(measure_decoded(quality, len(received), own.frames, decoded))
    for done, (name, anchor) in enumerate(anchors.items(), start=len(levels)):
        if on_step is not None:
            on_step(done, total, name)
        runs = ((setting, *anchor.code(own.frames, setting)) for setting in anchor.settings)
        found[name] = [measure_clip(setting, sum(sizes), sizes, own.frames, coded) for setting, sizes, coded in runs]
    curves: dict[str, Curve] = {name: [point for point, _ in pairs] for name, pairs in found.items()}
    traces = {name: [trace for _, trace in pairs] for name, pairs in found.items()}
    return ClipEvaluation(curves, {name: bd_rate(curves[name], curves[ours]) for name in anchors}, traces)


def measure_decoded(
    setting: int, size: int, original: Sequence[Frame], decoded: Sequence[DecodedFrame]
) -> tuple[Point, Trace]:
    frames = [[plane.numpy() for plane in frame.planes] for frame in decoded]
    return measure_clip(setting, size, [frame.bytes for frame in decoded], original, frames)


def measure_clip(
    setting: int, size: int, sizes: Sequence[float], original: Sequence[Frame], decoded: Sequence[Frame]
) -> tuple[Point, Trace]:
    """Compute a point of the curve and its trace. size: the bytes of the whole stream. sizes: of each frame."""
    errors = [
        sum(float(np.square(a.astype(float) - b).sum()) for a, b in zip(first, second, strict=True))
        / sum(plane.size for plane in first)
        for first, second in zip(original, decoded, strict=True)
    ]
    point = Point(setting, size, 8 * size / (len(original) * original[0][0].size), decibels(float(np.mean(errors))))
    return point, Trace(list(sizes), [decibels(error) for error in errors])
