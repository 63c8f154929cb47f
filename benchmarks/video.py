"""Clips: time against x264 and AVIF, the saving from a second camera, and memory against length."""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from data import load, load_clip, load_kitti, run_parts
from timing import avif_seconds, seconds

import dmvc_torch
from dmvc_torch.evaluation.clip import measure_decoded
from dmvc_torch.evaluation.curves import bd_rate
from dmvc_torch.media.h264 import Encoder

QPS = {20: 38, 40: 32, 60: 26, 80: 20}  # x264's, for about the same PSNR


def x264(clip: np.ndarray, qp: int) -> None:
    encoder = Encoder(clip.shape[1:], qp, "keyint=8:bframes=0")
    for frame in [*([each] for each in clip), None]:
        encoder.encode(frame)


def encoding(data: Path) -> None:
    """One thread each, in turns, so that a busy machine slows both alike."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for name, clip in (("Foreman", load_clip(data, "Foreman", 17)), ("KITTI", load_kitti(data, "right", 17))):
        for quality, qp in QPS.items():
            works = [partial(dmvc_torch.encode_clip, clip, codec, quality) for codec in ("progressive", "em")]
            cold = time.perf_counter()
            works[0]()
            cold = time.perf_counter() - cold
            turns = [[seconds(work, 1) for work in (*works, partial(x264, clip, qp))] for _ in range(15)]
            ours, em, theirs = (1e3 * statistics.median(each) / len(clip) for each in zip(*turns, strict=True))
            print(
                f"{name}, quality {quality}: x264 {theirs:.2f} ms a frame; progressive takes {ours / theirs:.2f} of "
                f"that, em {em / theirs:.2f}; the first call, which builds codes, {cold:.2f} s",
                flush=True,
            )
    torch.set_num_threads(threads)


def decoding(data: Path) -> None:
    clip, teddy = load_clip(data, "Foreman", 17), load(data, "Teddy")[0]
    dmvc_torch.decode_clip(dmvc_torch.encode_clip(clip[:3, :, :32, :32]))
    for codec, quality, batch in (
        ("em", 50, None),
        *(("progressive", q, None) for q in (20, 60, 80)),
        ("progressive", 60, 1),
    ):
        buffer, avif, start = dmvc_torch.encode_clip(clip, codec, quality), avif_seconds(teddy), time.perf_counter()
        requests = dmvc_torch.decode_clip(buffer, batch=batch).requests
        taken, avif = (time.perf_counter() - start) / len(clip), (avif + avif_seconds(teddy)) / 2
        label = f"{codec}, quality {quality}{', GOP by GOP' * (batch == 1)}, {torch.get_num_threads()} threads"
        print(f"{label}: {taken:.2f} s a frame, {taken / avif:.1f} AVIF encodes; {requests} requests", flush=True)


def multiview(data: Path) -> None:
    right, left = (load_kitti(data, side, 17) for side in ("right", "left"))
    curves: tuple[list, list] = [], []
    for quality in QPS:
        buffer = dmvc_torch.encode_clip(right, quality=quality)
        for curve, cameras in zip(curves, ([], [left]), strict=True):
            frames: list = []
            size = dmvc_torch.decode_clip(buffer, cameras, on_frame=frames.append).received_bytes
            curve.append(measure_decoded(quality, size, [[frame] for frame in right], frames)[0])
        keys = sum(frame.bytes for frame in frames if frame.key)
        alone, helped = (f"{curve[-1].bytes} bytes, {curve[-1].psnr:.2f} dB" for curve in curves)
        print(f"KITTI, quality {quality}: alone {alone}; with the left {helped}; key frames {keys} bytes", flush=True)
    print(f"with the left camera: {bd_rate(*curves):+.1f}% bytes at equal PSNR")


def memory(data: Path) -> None:
    """Peak memory of a process, for Foreman's first 16 frames at 88x72, played to and fro."""
    clip = load_clip(data, "Foreman", 16)[..., ::2, ::2]
    for count in (128, 512):
        with tempfile.TemporaryDirectory() as folder:
            frames = np.pad(clip, ((0, count - len(clip)), (0, 0), (0, 0), (0, 0)), "reflect")
            content = b"".join(b"FRAME\n" + frame.tobytes() for frame in frames)
            Path(folder, "clip.y4m").write_bytes(b"YUV4MPEG2 W88 H72 F15:1 Cmono\n" + content)
            for command in ("encode clip.y4m -o buffer", "decode buffer -o out.y4m --save-received received"):
                script = (
                    f"from dmvc_torch.cli import main; assert not main({command.split()});"
                    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
                )
                done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, check=True)
                print(f"{count} frames, {command.split()[0]}: {int(done.stdout.split()[-1]) / 1000:.0f} MB", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, encoding, decoding, multiview, memory)
