"""Clips in `pyramid`: real bytes against H.264 and HEVC, a rig, a budget, time, drift and memory."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import numpy as np
import torch
from data import CLIPS, load_clip, load_kitti, run_parts
from PIL import Image
from timing import seconds

import dmvc_torch
from dmvc_torch.codecs.clip_inputs import HeldClip
from dmvc_torch.evaluation.anchors import QPS, coded_bytes
from dmvc_torch.evaluation.clip import measure_clip, measure_decoded
from dmvc_torch.evaluation.clip_anchors import clip_anchors
from dmvc_torch.evaluation.curves import Curve, Point, Trace, bd_rate, mean_point
from dmvc_torch.media.frames import Frame, from_av, to_av
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import open_clip

QUALITIES, FRAMES, GOP = (20, 40, 60, 80), 17, 8
DAVIS = ("blackswan", "car-shadow", "dog")
SAME_PSNR = {40: 32, 80: 20}  # x264's QP for a quality


def davis(data: Path, name: str) -> list[Frame]:
    """The planes that the JPEG files hold, with their chroma in 4:2:0."""
    with av.open(str(data / "test/video/davis" / name / "%05d.jpg")) as files:
        return [from_av(each.reformat(format="yuvj420p")) for each in files.decode(video=0)][:FRAMES]


def luma(data: Path, name: str) -> list[Frame]:
    return (
        [[each] for each in load_clip(data, name, FRAMES)]
        if name in CLIPS
        else [each[:1] for each in davis(data, name)]
    )


def encoded(frames: list[Frame], *settings: object, **options: object) -> bytes:
    return dmvc_torch.encode_clip(HeldClip("clip", Playback(), frames), *settings, **options)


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


def h264(frames: list[Frame], name: str) -> list[tuple[Point, Trace]]:
    runs = ((qp, *clip_anchors(GOP)[name].code(frames, qp)) for qp in QPS)
    return [measure_clip(qp, sum(sizes), sizes, frames, decoded) for qp, sizes, decoded in runs]


def ours(frames: list[Frame], quality: int, **options: object) -> tuple[Point, Trace]:
    decoded: list = []
    size = dmvc_torch.decode_clip(
        encoded(frames, "pyramid", quality), on_frame=decoded.append, **options
    ).received_bytes
    return measure_decoded(quality, size, frames, decoded)


def curve(measured: list[tuple[Point, Trace]]) -> Curve:
    return [point for point, _ in measured]


def rates(data: Path) -> None:
    """Also plot each frame's PSNR, to out/footage-NAME.png."""
    for name in (*DAVIS, *CLIPS):
        frames = luma(data, name)
        own, inter = [ours(frames, quality) for quality in QUALITIES], h264(frames, "H.264 inter")
        anchors = {"H.264 inter": curve(inter), "H.264 with B": curve(h264(frames, "H.264 with B"))}
        anchors["x265 inter"] = [hevc(frames, qp) for qp in QPS[:-1]]
        print(
            name,
            *(f"{label} {bd_rate(each, curve(own)):+.1f}%" for label, each in anchors.items()),
            sep="; ",
            flush=True,
        )
        nearest = min(inter, key=lambda each: abs(each[0].psnr - own[1][0].psnr))
        traces = {f"pyramid at {QUALITIES[1]}": own[1][1], f"H.264 inter at {nearest[0].setting}": nearest[1]}
        Path("out").mkdir(exist_ok=True)
        dmvc_torch.viz.plot_traces(traces, name).savefig(f"out/footage-{name}.png")


def low_delay(data: Path) -> None:
    for name in DAVIS:
        frames = luma(data, name)
        own = curve([ours(frames, quality, low_delay=True) for quality in QUALITIES])
        print(f"{name}, low delay: H.264 inter {bd_rate(curve(h264(frames, 'H.264 inter')), own):+.1f}%", flush=True)


def rig(data: Path) -> None:
    clips, alone, together = [load_kitti(data, side, FRAMES, None) for side in ("left", "right")], [], []
    for quality in QUALITIES:
        buffers = [dmvc_torch.encode_clip(each, "pyramid", quality) for each in clips]
        for points, results in (
            (alone, map(dmvc_torch.decode_clip, buffers)),
            (together, dmvc_torch.decode_rig(buffers)),
        ):
            each = [
                measure_clip(quality, result.received_bytes, [], clip[:, None], result.frames.numpy()[:, None])[0]
                for clip, result in zip(clips, results, strict=True)
            ]
            points.append(mean_point(each))
        print(
            *(f"{each[-1].bytes:.0f} bytes, {each[-1].psnr:.2f} dB" for each in (alone, together)),
            sep=" alone; ",
            flush=True,
        )
    print(f"KITTI together against alone: {bd_rate(alone, together):+.1f}%")


def budget(data: Path) -> None:
    """Carphone's first 17 frames give the budget for its next 33."""
    frames = load_clip(data, "Carphone", FRAMES + 33)
    earlier = dmvc_torch.decode_clip(dmvc_torch.encode_clip(frames[:FRAMES], "pyramid")).received
    asked = dmvc_torch.decode_clip(dmvc_torch.encode_clip(frames[FRAMES:], "pyramid")).received_bytes
    for margin in (0.2, 0.5):
        stream = dmvc_torch.encode_clip(frames[FRAMES:], budget_from=earlier, margin=margin)
        lost = sum(map(len, dmvc_torch.decode_clip(stream, salvage=True).lost))
        print(f"margin {margin}: {len(stream) / asked:.2f} times the bytes, {lost} of 33 frames guessed", flush=True)


def encoding(data: Path) -> None:
    """In turns, so that a busy machine slows all alike."""
    frames = davis(data, "dog")
    dmvc_torch.decode_clip(encoded([[each[0][:, :8, :8]] for each in frames[:2]], "pyramid"))  # which loads Numba
    for (quality, qp), engine in itertools.product(SAME_PSNR.items(), ("auto", "tensor")):
        os.environ["DMVC_ENGINE"] = engine
        peers = [partial(standard, frames, "x264", preset, qp) for preset in ("medium", "ultrafast")]
        turns = [
            [seconds(work, 1) for work in (partial(encoded, frames, "pyramid", quality), *peers)] for _ in range(5)
        ]
        own, medium, fastest = map(statistics.median, zip(*turns, strict=True))
        print(
            f"quality {quality}, {'Numba' if engine == 'auto' else 'numpy'}: {1e3 * own / len(frames):.1f} ms a frame; "
            f"{medium / own:.1f} times as fast as x264 at medium, {fastest / own:.2f} as at ultrafast"
        )
    del os.environ["DMVC_ENGINE"]


def decoding(data: Path) -> None:
    frames, taken = luma(data, "car-shadow")[: GOP + 1], {}
    for codec in ("pyramid", "progressive"):
        dmvc_torch.decode_clip(encoded([[each[0][:, :32, :32]] for each in frames[:3]], codec))
        buffer, start = encoded(frames, codec, 40), time.perf_counter()
        dmvc_torch.decode_clip(buffer)
        taken[codec] = (time.perf_counter() - start) / len(frames)
    print(*(f"{codec} {each:.2f} s a frame" for codec, each in taken.items()), sep=", ", end=": ")
    print(f"{taken['progressive'] / taken['pyramid']:.1f} times faster on {torch.get_num_threads()} thread(s)")


def in_new_process(command: str, folder: str, **environment: str) -> int:
    """Run a line of `dmvc`, and return its peak memory in MB."""
    script = (
        f"from dmvc_torch.cli import main; assert not main({command.split()});"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return int(done.stdout.split()[-1]) // 1000


def drift(data: Path) -> None:
    """Replay a GOP of 64 without vector instructions and with the other engine."""
    for flag in ("", "--low-delay"):
        with tempfile.TemporaryDirectory() as folder:
            with open_clip(data / "test/video" / CLIPS["Foreman"][0], CLIPS["Foreman"][1]) as clip:
                Path(folder, "buffer").write_bytes(encoded(list(itertools.islice(clip.frames, 65)), "pyramid", gop=64))
            in_new_process(f"decode buffer -o live.yuv --save-received received {flag}", folder)
            in_new_process(
                "decode received -o again.yuv",
                folder,
                ATEN_CPU_CAPABILITY="default",
                ONEDNN_MAX_CPU_ISA="SSE41",
                DMVC_ENGINE="tensor",
            )
            live, again = (
                np.fromfile(Path(folder, name), np.uint8).reshape(65, 1, -1) for name in ("live.yuv", "again.yuv")
            )
        worst = min(measure_clip(0, 1, [], live, again)[1].psnr)
        print(f"GOP 64 {flag}: the worst replayed frame is {worst:.1f} dB from the live one", flush=True)


def memory(data: Path, counts: tuple[int, ...] = (17, 300)) -> None:
    """DAVIS's dog in colour, scaled to 1080p and played to and fro."""
    sizes = (1920, 1080), (960, 540), (960, 540)
    frames = [
        b"".join(
            Image.fromarray(plane).resize(size).tobytes() for plane, size in zip([*own, *chroma], sizes, strict=True)
        )
        for own, chroma in davis(data, "dog")
    ]
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "clip.yuv").open("wb") as file:
                file.writelines(itertools.islice(itertools.cycle(frames + frames[-2:0:-1]), count))
            for command in (
                "encode clip.yuv --size 1920x1080 --codec pyramid --quality 30 -o buffer",
                "decode buffer -o out.yuv --save-received received",
            ):
                start, peak = time.perf_counter(), in_new_process(command, folder)
                print(
                    f"{count} frames, {command.split()[0]}: {peak} MB, {time.perf_counter() - start:.0f} s", flush=True
                )


if __name__ == "__main__":
    run_parts(__doc__, rates, low_delay, rig, budget, encoding, decoding, drift, memory)
