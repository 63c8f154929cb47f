"""Clips in real bytes: against H.264 and HEVC, in a rig, without feedback, and replayed with other arithmetic."""

import itertools
import tempfile
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from data import CLIPS, load_clip, load_davis, load_kitti
from measuring import DMVC, new_process
from tables import Rows

import dmvc_torch
from dmvc_torch.codecs.clip_inputs import HeldClip
from dmvc_torch.evaluation.anchors import QPS, coded_bytes
from dmvc_torch.evaluation.clip import measure_clip, measure_decoded
from dmvc_torch.evaluation.clip_anchors import clip_anchors
from dmvc_torch.evaluation.curves import Curve, Point, Trace, bd_rate, mean_point
from dmvc_torch.media.frames import Frame, from_av, to_av
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import open_clip

QUALITIES, FRAMES, GOP, LONG_GOP = (20, 40, 60, 80), 17, 8, 64
DAVIS = ("blackswan", "car-shadow", "dog")

Measured = list[tuple[Point, Trace]]


def luma(data: Path, name: str) -> list[Frame]:
    if name in CLIPS:
        return [[each] for each in load_clip(data, name, FRAMES)]
    return [each[:1] for each in load_davis(data, name, FRAMES)]


def encoded(frames: list[Frame], codec: str = "pyramid", **options: object) -> bytes:
    return dmvc_torch.encode_clip(HeldClip("clip", Playback(), frames), codec, **options)


def standard(frames: list[Frame], name: str, preset: str, qp: int) -> list[av.Packet]:
    """Code P frames at one QP, on one thread."""
    encoder = av.VideoCodecContext.create(f"lib{name}", "w")
    encoder.height, encoder.width = frames[0][0].shape[1:]
    encoder.pix_fmt, encoder.time_base = to_av(frames[0]).format.name, Fraction(1, 15)
    own = "threads=1" if name == "x264" else "log-level=none"
    settings = f"qp={qp}:ipratio=1:scenecut=0:b-adapt=0:keyint={GOP}:bframes=0:{own}"
    encoder.options, packets = {"preset": preset, "tune": "psnr", f"{name}-params": settings}, []
    for number, picture in enumerate(map(to_av, frames)):
        picture.pts = number
        packets += encoder.encode(picture)
    return packets + encoder.encode(None)


def hevc(frames: list[Frame], qp: int) -> Point:
    packets, decoder = standard(frames, "x265", "slow", qp), av.VideoCodecContext.create("hevc", "r")
    decoded = [from_av(each) for packet in [*packets, None] for each in decoder.decode(packet)]
    return measure_clip(qp, coded_bytes(packets), [], frames, decoded)[0]


def h264(frames: list[Frame], name: str) -> Measured:
    runs = ((qp, *clip_anchors(GOP)[name].code(frames, qp)) for qp in QPS)
    return [measure_clip(qp, sum(sizes), sizes, frames, decoded) for qp, sizes, decoded in runs]


def ours(frames: list[Frame], codec: str = "pyramid", **options: object) -> Measured:
    measured = []
    for quality in QUALITIES:
        buffer, decoded = encoded(frames, codec, quality=quality), []
        size = dmvc_torch.decode_clip(buffer, on_frame=decoded.append, **options).received_bytes
        measured.append(measure_decoded(quality, size, frames, decoded))
    return measured


def curve(measured: Measured) -> Curve:
    return [point for point, _ in measured]


def rates(data: Path) -> Rows:
    """It plots each frame's bytes and PSNR to out/clips-NAME.png."""
    for name in (*DAVIS, *CLIPS):
        own, inter = ours(frames := luma(data, name)), h264(frames, "H.264 inter")
        anchors = {"H.264 inter": curve(inter), "H.264 with B": curve(h264(frames, "H.264 with B"))}
        anchors["x265 inter"] = [hevc(frames, qp) for qp in QPS[:-1]]
        rows = {name: own} | ({f"{name}, in `progressive`": ours(frames, "progressive")} if name in CLIPS else {})
        for row, found in rows.items():
            yield "clips", row, {label: (bd_rate(each, curve(found)), "percent") for label, each in anchors.items()}
        nearest = min(inter, key=lambda each: abs(each[0].psnr - own[1][0].psnr))
        traces = {f"pyramid at {QUALITIES[1]}": own[1][1], f"H.264 inter at {nearest[0].setting}": nearest[1]}
        dmvc_torch.viz.plot_traces(traces, name).savefig(f"out/clips-{name}.png")


def low_delay(data: Path) -> Rows:
    for name in DAVIS:
        own = curve(ours(frames := luma(data, name), low_delay=True))
        yield "low-delay", "against H.264 inter", {name: (bd_rate(curve(h264(frames, "H.264 inter")), own), "percent")}


def rig(data: Path) -> Rows:
    clips, alone, together = [load_kitti(data, side, FRAMES, None) for side in ("left", "right")], [], []
    for quality in QUALITIES:
        buffers = [dmvc_torch.encode_clip(each, quality=quality) for each in clips]
        for points, results in (
            (alone, map(dmvc_torch.decode_clip, buffers)),
            (together, dmvc_torch.decode_rig(buffers)),
        ):
            each = [
                measure_clip(quality, result.received_bytes, [], clip[:, None], result.frames.numpy()[:, None])[0]
                for clip, result in zip(clips, results, strict=True)
            ]
            points.append(mean_point(each))
    yield "clip-rig", "`--together`, against each alone", {"BD-rate": (bd_rate(alone, together), "percent")}


def budget(data: Path) -> Rows:
    """Carphone's first 17 frames give the budget for its next 33."""
    frames = load_clip(data, "Carphone", FRAMES + 33)
    earlier = dmvc_torch.decode_clip(dmvc_torch.encode_clip(frames[:FRAMES])).received
    asked = dmvc_torch.decode_clip(dmvc_torch.encode_clip(frames[FRAMES:])).received_bytes
    stream = dmvc_torch.encode_clip(frames[FRAMES:], budget_from=earlier)
    lost = sum(map(len, dmvc_torch.decode_clip(stream, salvage=True).lost))
    cells = {"bytes over those with feedback": (len(stream) / asked, "number"), "frames that fail": (lost, "count")}
    yield "clip-budget", "Carphone", cells


def drift(data: Path) -> Rows:
    """Replay a long GOP without vector instructions and with the other engine."""
    other = {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "DMVC_ENGINE": "tensor"}
    with open_clip(data / "test/video" / CLIPS["Foreman"][0], CLIPS["Foreman"][1]) as clip:
        buffer = encoded(list(itertools.islice(clip.frames, LONG_GOP + 1)), gop=LONG_GOP)
    for order, flag in (("in a hierarchy", ""), ("at low delay", "--low-delay")):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "buffer").write_bytes(buffer)
            new_process(*DMVC, *f"decode buffer -o live.yuv --save-received received {flag}".split(), folder=folder)
            new_process(*DMVC, "decode", "received", "-o", "again.yuv", folder=folder, **other)
            both = [np.fromfile(Path(folder, name), np.uint8) for name in ("live.yuv", "again.yuv")]
        worst = min(measure_clip(0, 1, [], *(each.reshape(LONG_GOP + 1, 1, -1) for each in both))[1].psnr)
        yield "drift", "the worst frame, against the live one", {order: (worst, "dB")}


PARTS = rates, low_delay, rig, budget, drift
