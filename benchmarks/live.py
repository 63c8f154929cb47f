"""Two cameras that watch folders and a follower, each a process on loopback. One camera is killed and started again."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
from data import load_kitti, parser
from PIL import Image

from dmvc_torch.evaluation.curves import psnr

MOMENTS, KILLED, BACK, SIZE = 100, 35, 50, (176, 96)
DMVC = sys.executable, "-m", "dmvc_torch"


def start_camera(folder: Path, port: int, stack: ExitStack) -> tuple[subprocess.Popen, str]:
    command = [*DMVC, "serve", "--watch", folder, "--port", str(port), "--quality", "60", "--json"]
    camera = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(camera.kill)
    return camera, json.loads(camera.stdout.readline())["url"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--period", type=float, default=1.2, help="seconds between moments")
    chosen = arguments.parse_args()
    clips = [load_kitti(chosen.data, side, 20, (612, 184))[:, 0] for side in ("left", "right")]
    views = [[clip[n % 20, 60:, 100 * (n // 20) :][: SIZE[1], : SIZE[0]] for n in range(MOMENTS)] for clip in clips]
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folders, out = [Path(name, side) for side in ("left", "right")], Path(name, "out")
        for folder in folders:
            folder.mkdir()
        (left, first), (right, second) = (start_camera(folder, 0, stack) for folder in folders)
        command = [*DMVC, "decode", first, second, "--together", "--follow", "-o", out, "--timeout", "3", "--json"]
        follower = stack.enter_context(subprocess.Popen(command, stdout=(log := Path(name, "log")).open("w")))
        stack.callback(follower.kill)
        time.sleep(6)  # for torch to load
        for number in range(MOMENTS):
            if number == KILLED:
                time.sleep(0.2)  # so that a decode is under way
                right.kill()
            if number == BACK:
                start_camera(folders[1], int(second.rpartition(":")[2]), stack)
            for folder, own in zip(folders, views, strict=True):
                Image.fromarray(own[number]).save(folder / f"{number:03}.png")
            time.sleep(chosen.period if number != KILLED - 1 else 0.1)
            if number % 20 == 19:
                sizes = (psutil.Process(each.pid).memory_info().rss / 1e6 for each in (follower, left))
                print(
                    "after {}: the follower holds {:.0f} MB, and a camera {:.1f}".format(number + 1, *sizes), flush=True
                )
        time.sleep(4)
        follower.terminate()
        print(f"exit status {follower.wait()}: {log.read_text().splitlines()[-1]}")
        for url, own in zip((first, second), views, strict=True):
            paths = sorted(out.glob(f"*/{url.removeprefix('ws://').replace(':', '-')}.png"))
            found = [psnr(own[int(path.parent.name)][None], np.array(Image.open(path))[None]) for path in paths]
            print(f"{len(paths)} pictures of one camera, from {min(found):.1f} to {max(found):.1f} dB")


if __name__ == "__main__":
    main()
