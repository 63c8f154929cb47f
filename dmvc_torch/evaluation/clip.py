"""One clip through a codec and the anchors."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dmvc_torch.codecs.inputs import as_count, reference_name
from dmvc_torch.codecs.progressive.priors import Prior
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.codecs.video.api import decode_clip, encode_clip
from dmvc_torch.codecs.video.inputs import ClipSource, HeldClip, Size, as_clip, as_clips, raw_size
from dmvc_torch.evaluation.clip_anchors import clip_anchors
from dmvc_torch.evaluation.curves import Curve, Point, Trace, bd_rate, decibels
from dmvc_torch.evaluation.picture import Evaluation, as_qualities
from dmvc_torch.formats.frames import Frame
from dmvc_torch.formats.limits import MOST_FRAMES, MOST_GOP
from dmvc_torch.formats.stream import DEFAULT_CODEC, DEFAULT_GOP


@dataclass(frozen=True)
class ClipEvaluation(Evaluation):
    traces: dict[str, list[Trace]]  # one for each point of each curve

    def middle_traces(self) -> dict[str, Trace]:
        """Ours at its middle quality, and each anchor at the setting whose PSNR is nearest to that."""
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
) -> ClipEvaluation:
    """Bytes against PSNR, beside H.264 and motion JPEG, with each frame's figures. PSNR is over all stored samples.

    It takes every step-th frame, `frames` at most, and holds them in memory. Our bytes are the received stream's, and
    our frames are decoded from those. on_step gets (done, total, name).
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
    ours, total = f"dmvc {codec}", len(levels) + len(anchors)
    found: dict[str, list[tuple[Point, Trace]]] = {ours: []}
    for done, quality in enumerate(levels):
        if on_step is not None:
            on_step(done, total, f"quality {quality}")
        buffer = encode_clip(own, codec, quality, gop=gop, table=table, domain=domain)
        assert isinstance(buffer, bytes)
        received = decode_clip(buffer, others, prior=prior, device=device).received
        assert received is not None
        decoded: list[DecodedFrame] = []
        decode_clip(received, others, prior=prior, device=device, on_frame=decoded.append)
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
    """size: of the whole stream. sizes: of each frame."""
    errors = [
        sum(float(np.square(a.astype(float) - b).sum()) for a, b in zip(first, second, strict=True))
        / sum(plane.size for plane in first)
        for first, second in zip(original, decoded, strict=True)
    ]
    point = Point(setting, size, 8 * size / (len(original) * original[0][0].size), decibels(float(np.mean(errors))))
    return point, Trace(list(sizes), [decibels(error) for error in errors])
