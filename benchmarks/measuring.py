"""Times and memory, as the benchmarks share them. Memory needs Linux."""

import io
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from PIL import Image

DMVC = sys.executable, "-m", "dmvc_torch"
# A child inherits its parent's peak of memory, so a small process starts the command and reports it.
_REPORTER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000)"
)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(*works: Callable[[], object], turns: int = 3) -> list[float]:
    """The median time of each, after one call to warm it up. Turns make a busy machine slow all alike."""
    times = [[seconds(work) for work in works] for _ in range(1 + turns)]
    return [statistics.median(each) for each in zip(*times[1:], strict=True)]


def avif(picture: Image.Image) -> Callable[[], object]:
    """The yardstick for the codecs' speed: one AVIF encode by Pillow, at speed 6 and quality 50."""
    return lambda: picture.save(io.BytesIO(), "AVIF", quality=50, speed=6)


def new_process(*command: object, folder: Path | str, **environment: str) -> list[float]:
    """Run a command. Returns its seconds, and its megabytes at the peak."""
    line = [sys.executable, "-c", _REPORTER, *map(str, command)]
    return [*map(float, subprocess.check_output(line, cwd=folder, env=os.environ | environment).split())]
