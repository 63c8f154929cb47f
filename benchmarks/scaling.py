"""How the progressive decoder's time grows with the pixels, and its memory at 1920x1080 in colour.

The large pairs repeat Teddy side by side, so that the detail and the disparities per pixel stay the same.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from data import load, parser
from PIL import Image
from timing import seconds

from dmvc_torch import decode, encode

QUALITY, REPEATS = 60, (2, 5)  # down and across


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["time", "memory"])
    chosen = arguments.parse_args()
    if chosen.only != "time":  # first, because a child inherits its parent's peak
        print(f"1920x1080 in colour: {peak_bytes(load(chosen.data, 'Teddy', 'RGB')) / 1e9:.2f} GB at the peak")
    if chosen.only != "memory":
        small = [np.array(view) for view in load(chosen.data, "Teddy")]
        large = [np.tile(view, REPEATS) for view in small]
        one, ten = (
            seconds(partial(decode, encode(target, quality=QUALITY), [reference]), 1)
            for target, reference in (small, large)
        )
        print(f"{one:.1f} s; ten times the pixels: {ten:.1f} s, {ten / one:.1f} times the time", flush=True)


def peak_bytes(pair: list[Image.Image]) -> int:
    """Resident memory of the whole `dmvc decode` process, on Linux. The pair is enlarged, for wide disparities."""
    target, reference = (view.resize((1920, 1080)) for view in pair)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "buffer.dmvc").write_bytes(encode(target, quality=QUALITY))
        reference.save(Path(folder, "reference.png"))
        command = [Path(sys.executable).with_name("dmvc"), "decode", "buffer.dmvc", "--ref", "reference.png"]
        _, status, usage = os.wait4(subprocess.Popen([*command, "-o", "out.png"], cwd=folder).pid, 0)
    assert status == 0
    return usage.ru_maxrss * 1024


if __name__ == "__main__":
    main()
