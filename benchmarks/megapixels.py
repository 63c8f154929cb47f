"""Time and memory of `pyramid` on a megapixel colour picture, beside AVIF in the same run. It needs Linux."""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from data import parser
from PIL import Image
from timing import avif_seconds, seconds

import dmvc_torch
from dmvc_torch.evaluation.anchors import hevc_full_colour
from dmvc_torch.media.pictures import read_picture

PAIR, QUALITY, QP, REPEATS, TURNS = "test/instereo2k/000040", 44, 32, (2, 5, 1), 3
DMVC = Path(sys.executable).with_name("dmvc")
# A child inherits its parent's peak of memory, so a small process starts the command and reports it.
MEASURE = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000)"
)
DECODE = """
import os, sys, time, dmvc_torch
os.chdir(sys.argv[1])
with open("times", "w") as file:
    for name in sys.argv[2:]:
        start = time.perf_counter()
        dmvc_torch.decode(f"{name}.dmvc", [f"{name}.bmp"])
        print(time.perf_counter() - start, file=file)
"""


def process(*command: object) -> list[float]:
    """Run a new process. Returns its seconds, and its megabytes at the peak."""
    return [*map(float, subprocess.check_output([sys.executable, "-c", MEASURE, *map(str, command)]).split())]


def warm(target: np.ndarray, reference: np.ndarray) -> None:
    encode, steps, turns = partial(dmvc_torch.encode, target, "pyramid", QUALITY), [], []
    result = dmvc_torch.decode(buffer := encode(), [reference], on_step=steps.append)
    for _ in range(TURNS):
        avif, encoding, start = avif_seconds(Image.fromarray(target)), seconds(encode, 21), time.perf_counter()
        dmvc_torch.decode(buffer, [reference])
        turns.append((avif, encoding, time.perf_counter() - start))
    avif, encoding, decoding = map(statistics.median, zip(*turns, strict=True))
    print(f"AVIF {avif * 1e3:.0f} ms; encoding {encoding * 1e3:.0f} ms, {avif / encoding:.1f} times faster")
    print(f"decoding {decoding:.2f} s, {decoding / avif:.1f} AVIF encodes")
    ideal, asked = sum(step.ideal_bits for step in steps), sum(step.bits for step in steps)
    print(f"over the ideal bits: those asked for {asked / ideal:.3f}, the file {8 * len(result.received) / ideal:.3f}")


def cold(path: Path, folder: Path) -> None:
    saving = f"from PIL import Image; Image.open({str(path)!r}).save({str(folder / 'a.avif')!r}, quality=50, speed=6)"
    ours = DMVC, "encode", path, "-o", folder / "a.dmvc", "--codec", "pyramid", "--quality", QUALITY
    turns = [(*process(*ours), *process(sys.executable, "-c", saving)) for _ in range(9)]
    own, memory, avif, _ = map(statistics.median, zip(*turns, strict=True))
    print(f"a new process: {own:.2f} s and {memory:.0f} MB; one that saves the AVIF {avif:.2f} s")


def large(target: np.ndarray, reference: np.ndarray, folder: Path) -> None:
    """The large pair repeats the small one, so that the detail per pixel stays the same."""
    for name, repeats in (("one", 1), ("ten", REPEATS)):
        Image.fromarray(np.tile(reference, repeats)).save(folder / f"{name}.bmp")
        (folder / f"{name}.dmvc").write_bytes(dmvc_torch.encode(np.tile(target, repeats), "pyramid", QUALITY))
    _, memory = process(sys.executable, "-c", DECODE, folder, "one", "one", "ten")
    _, one, ten = map(float, (folder / "times").read_text().split())
    print(f"ten times the pixels: {ten:.1f} s, {ten / one:.1f} times a warm decode; {memory:.0f} MB at the peak")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=["warm", "cold", "large"], choices=["warm", "cold", "large"])
    chosen = arguments.parse_args()
    target = np.array(Image.open(path := chosen.data / PAIR / "right.png").convert("RGB"))
    reference = hevc_full_colour(read_picture(chosen.data / PAIR / "left.png"), QP)[1].transpose(1, 2, 0)
    with tempfile.TemporaryDirectory() as name:
        parts = {"warm": partial(warm, target, reference), "cold": partial(cold, path, Path(name))}
        for part in chosen.only:
            parts.get(part, partial(large, target, reference, Path(name)))()


if __name__ == "__main__":
    main()
