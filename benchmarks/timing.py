"""Timing that the benchmarks share."""

import io
import statistics
import time
from collections.abc import Callable

from PIL import Image


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median time of `work`, after one call to warm it up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def avif_seconds(picture: Image.Image) -> float:
    """The yardstick for the codecs' speed: one AVIF encode by Pillow, at speed 6 and quality 50."""
    return seconds(lambda: picture.save(io.BytesIO(), "AVIF", quality=50, speed=6), repeats=7)
