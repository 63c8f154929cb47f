"""Two H.264 cameras on KITTI, through the `dmvc` command: rates with their controls, and the paper's plots."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from data import load_kitti, parser
from matplotlib.figure import Figure

from dmvc_torch.codecs.clip_inputs import as_clip
from dmvc_torch.codecs.multiterminal.h264 import stream
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.outline import SyntaxCoder
from dmvc_torch.evaluation.curves import Curve, Point, bd_rate, decibels
from dmvc_torch.media.h264 import encode_baseline
from dmvc_torch.media.playback import Playback
from dmvc_torch.viz.curves import draw_curves

QPS, PAPERS_QP, FRAMES = (27, 30, 33, 36, 39), 33, 20


@dataclass(frozen=True)
class Coded:
    size: int
    errors: np.ndarray  # each frame's mean squared one

    def point(self, qp: int, pixels: int) -> Point:
        return Point(qp, self.size, 8 * self.size / (pixels * len(self.errors)), decibels(float(self.errors.mean())))

    def beside(self, right: "Coded") -> "Coded":
        """Both cameras, interleaved."""
        return Coded(self.size + right.size, np.stack([self.errors, right.errors], 1).ravel())


def x264(frames: np.ndarray, qp: int, settings: str = "") -> bytes:
    tuning = {"preset": "medium", "tune": "psnr"}
    return b"".join(
        encode_baseline(([each] for each in frames), frames.shape[1:], Playback(), f"qp={qp}:{settings}", tuning)
    )


def errors(clip: bytes | Path, frames: np.ndarray) -> np.ndarray:
    with as_clip(clip, "a clip") as opened:
        return np.square(np.array([each[0] for each in opened.frames], float) - frames).mean((1, 2, 3))


def dmvc(folder: Path, line: str) -> dict[str, int]:
    command = [Path(sys.executable).with_name("dmvc"), *line.split(), "--json"]
    done = subprocess.run(
        command, cwd=folder, env={"OMP_NUM_THREADS": "1"} | dict(os.environ), check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout)


def received(folder: Path, right: bytes, encode: str, reference: str) -> dict[str, int]:
    """The camera's stream is gone before the decoder starts. A new process replays what was received."""
    (folder / "right.h264").write_bytes(right)
    dmvc(folder, f"encode right.h264 --codec multiterminal -o buffer.dmvc {encode}")
    (folder / "right.h264").unlink()
    figures = dmvc(folder, f"decode buffer.dmvc {reference} -o right.h264 --save-received received.dmvc")
    (folder / "buffer.dmvc").unlink()
    dmvc(folder, f"decode received.dmvc {reference} -o right.y4m")
    assert (folder / "right.h264").read_bytes() == right
    assert (folder / "received.dmvc").stat().st_size == figures["received_bytes"]
    return figures


def adaptive_bits(right: bytes) -> tuple[int, int]:
    """Of the vectors and of the residual: by how much the outlines grow when they hold them."""
    pictures, sizes = [*stream.parse([right], "the right camera")], []
    for withheld in (Withheld(), Withheld(vectors=True), Withheld(residual=True)):
        outlines = SyntaxCoder()
        sizes.append(8 * sum(len(outlines.write(each, withheld)) for each in pictures))
    return sizes[0] - sizes[1], sizes[0] - sizes[2]


def measure(views: list[np.ndarray], qp: int) -> dict[str, Coded]:
    left, right = (x264(each, qp) for each in views)
    both = x264(interleaved := np.stack(views, 1).reshape(-1, *views[0].shape[1:]), qp, "ref=2:scenecut=0")
    found = {
        name: Coded(len(data), errors(data, frames))
        for name, data, frames in (("left", left, views[0]), ("H.264", right, views[1]), ("joint", both, interleaved))
    }
    ways = {"multiterminal": ("", "--ref left.h264"), "no left camera": ("", ""), "control": ("--independent", "")}
    ways |= {"vectors only": ("--vectors-only", "--ref left.h264")} if qp == PAPERS_QP else {}
    lines = [f"QP {qp}: H.264 has {len(right)} bytes at {decibels(float(found['H.264'].errors.mean())):.2f} dB"]
    for name, (encode, reference) in ways.items():
        with tempfile.TemporaryDirectory() as place:
            Path(place, "left.h264").write_bytes(left)
            figures = received(Path(place), right, encode, reference)
            found[name] = Coded(figures["received_bytes"], errors(Path(place, "right.y4m"), views[1]))
        vectors, residual = (
            adaptive_bits(right) if name == "control" else (figures["vector_bits"], figures["residual_bits"])
        )
        if name == "multiterminal":
            in_h264 = figures["h264_vector_bits"]
            lines[0] += f", {in_h264} bits of them in vectors ({in_h264 / 8 / len(right):.1%})"
        lines.append(
            f"  {name}: {found[name].size} bytes ({found[name].size / len(right) - 1:+.1%}), "
            f"{decibels(float(found[name].errors.mean())):.2f} dB; "
            f"vectors {vectors} bits ({vectors / in_h264 - 1:+.1%}), "
            f"residual {residual} bits; {figures['requests']} requests"
        )
    print("\n".join(lines), flush=True)
    return found


def report(runs: dict[int, dict[str, Coded]], pixels: int) -> None:
    def curve(name: str) -> Curve:
        return [run[name].point(qp, pixels) for qp, run in runs.items()]

    for qp, run in runs.items():
        run["plain"] = Coded(run["multiterminal"].size, run["H.264"].errors)
        run["plain control"] = Coded(run["control"].size, run["H.264"].errors)
        run["separate H.264"], run["joint H.264"] = run["left"].beside(run["H.264"]), run["joint"]
        run["left + multiterminal"], run["left + control"] = (
            run["left"].beside(run[n]) for n in ("multiterminal", "control")
        )
        print(
            f"QP {qp}: the sum rates are",
            {name: run[name].size for name in ("separate H.264", "left + multiterminal", "joint")},
        )
    for name in ("multiterminal", "plain", "no left camera", "control", "plain control"):
        print(f"right camera, {name} against its H.264: {bd_rate(curve('H.264'), curve(name)):+.1f}%")
    print(f"multiterminal against the control: {bd_rate(curve('control'), curve('multiterminal')):+.1f}%")
    sums = ("left + multiterminal", "separate H.264", "joint H.264", "left + control")
    for name in sums:
        print(f"both cameras, {name} against separate H.264: {bd_rate(curve(sums[1]), curve(name)):+.1f}%")
    rates, frames = (figure := Figure(figsize=(12, 4.6), layout="constrained")).subplots(1, 2)
    draw_curves(rates, {name: curve(name) for name in sums}, "Sum rate of both cameras")
    for name in sums[:3]:
        run = runs[PAPERS_QP][name]
        frames.plot([decibels(each) for each in run.errors], marker=".", label=f"{name}, {run.size / 1000:.0f} kB")
    frames.set(title=f"QP {PAPERS_QP}", xlabel="frame, left and right in turn", ylabel="PSNR in dB")
    frames.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/multiterminal.png", dpi=130)


def full_size(data: Path) -> None:
    left, right = (x264(load_kitti(data, side, FRAMES, None), PAPERS_QP) for side in ("left", "right"))
    with tempfile.TemporaryDirectory() as place:
        Path(place, "left.h264").write_bytes(left)
        start, figures = time.perf_counter(), received(Path(place), right, "", "--ref left.h264")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(f"full size: {figures}; {peak:.2f} GB at the peak; {time.perf_counter() - start:.0f} s with the replay")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--full-size", action="store_true", help="measure the memory at 1226x370 instead")
    if (given := arguments.parse_args()).full_size:
        return full_size(given.data)
    views = [load_kitti(given.data, side, FRAMES) for side in ("left", "right")]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        report(dict(zip(QPS, pool.map(partial(measure, views), QPS), strict=True)), views[0][0].size)


if __name__ == "__main__":
    main()
