"""`pyramid` over a link on loopback, with live cameras, and with no feedback."""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
from data import instereo2k, load, load_kitti, load_views
from measuring import DMVC, seconds
from PIL import Image
from tables import ROOT, Rows

import dmvc_torch
from dmvc_torch.evaluation.curves import psnr

sys.path.append(str(ROOT / "tests"))
from network import Proxy

DELAYS, DECODERS = (0, 20, 100), 32  # the first in milliseconds
MOMENTS, KILLED, BACK, SIZE, PERIOD = 100, 35, 50, (176, 96), 1.5  # the last in seconds
BUDGETED_FRAMES, MARGINS = 20, (None, 0.04, 0.2)


def start_camera(stack: ExitStack, *arguments: object, port: int = 0) -> tuple[subprocess.Popen, dict]:
    command = [*DMVC, "serve", *map(str, arguments), "--port", str(port), "--json"]
    camera = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(camera.kill)
    return camera, json.loads(camera.stdout.readline())


def megabytes(process: subprocess.Popen) -> float:
    return psutil.Process(process.pid).memory_info().rss / 1e6


def traffic(data: Path) -> Rows:
    """A proxy adds the delay."""
    pairs = {"Teddy, grey": load(data, "Teddy"), "Teddy, colour": load(data, "Teddy", "RGB")}
    for name, (target, reference) in (pairs | {"1920x1080": load_views(data / "train/stereo_hd/chess1")}).items():
        from_file = dmvc_torch.decode(buffer := dmvc_torch.encode(target, quality=60), [reference])
        with dmvc_torch.serve({"view": buffer}) as camera:
            result = dmvc_torch.decode(camera.urls["view"], [reference])
            assert torch.equal(result.image, from_file.image)
            cells = {
                "round trips": (result.round_trips, "count"),
                "bytes received, against a file": (
                    100 * len(result.received) / len(from_file.received) - 100,
                    "percent",
                ),
                "bytes on the socket, over those": (result.socket_bytes / len(result.received), "ratio"),
            }
            for delay in DELAYS if name in pairs else ():
                with Proxy(camera.urls["view"], delay / 1000) as proxy:
                    cells[f"at a delay of {delay} ms"] = (
                        seconds(partial(dmvc_torch.decode, proxy.url, [reference])),
                        "s",
                    )
        yield "link", name, cells


def crowd(data: Path) -> Rows:
    """Each decoder is a thread with its own connection and its own piece of Teddy."""
    boxes = [(48 * (number % 8), 80 * (number // 8)) for number in range(DECODERS)]
    pairs = [[view.crop((x, y, x + 64, y + 48)) for view in load(data, "Teddy")] for x, y in boxes]
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack, ThreadPoolExecutor(DECODERS) as threads:
        files = [Path(folder, f"{number}.dmvc") for number in range(DECODERS)]
        for file, (target, _) in zip(files, pairs, strict=True):
            file.write_bytes(dmvc_torch.encode(target, quality=60))
        (camera, served), references = start_camera(stack, *files), [pair[1:] for pair in pairs]
        before = megabytes(camera)
        linked = threads.map(dmvc_torch.decode, served["urls"].values(), references)
        both = zip([*linked], map(dmvc_torch.decode, files, references), strict=True)
        right = sum(torch.equal(first.image, second.image) for first, second in both)
        cells = {
            "right pictures": (right, "count"),
            "the camera before": (before, "MB"),
            "after": (megabytes(camera), "MB"),
        }
        yield "crowd", f"{DECODERS} decoders at once", cells


def live(data: Path) -> Rows:
    """Two cameras that watch folders and a follower, each a process. One camera is killed and started again."""
    clips = [load_kitti(data, side, 20)[:, 0] for side in ("left", "right")]
    views = [[clip[n % 20, 60:, 100 * (n // 20) :][: SIZE[1], : SIZE[0]] for n in range(MOMENTS)] for clip in clips]
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folders, out = [Path(name, side) for side in ("left", "right")], Path(name, "out")
        for folder in folders:
            folder.mkdir()
        cameras, served = zip(*(start_camera(stack, "--watch", each, "--quality", 60) for each in folders), strict=True)
        urls = [each["url"] for each in served]
        command = [*DMVC, "decode", *urls, "--together", "--follow", "-o", out, "--timeout", "3"]
        follower = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        stack.callback(follower.kill)
        time.sleep(6)  # for torch to load
        for number in range(MOMENTS):
            if number == KILLED:
                cameras[1].kill()
            if number == BACK:
                start_camera(stack, "--watch", folders[1], "--quality", 60, port=int(urls[1].rpartition(":")[2]))
            for folder, own in zip(folders, views, strict=True):
                Image.fromarray(own[number]).save(folder / f"{number:03}.png")
            time.sleep(PERIOD if number != KILLED - 1 else 0.3)  # so that a decode is under way
            if number + 1 in (20, MOMENTS):
                for row, process in (("the follower", follower), ("the first camera", cameras[0])):
                    yield "live", row, {f"after {number + 1} moments": (megabytes(process), "MB")}
        time.sleep(4)
        for row, url, own in zip(("the first camera", "the second camera"), urls, views, strict=True):
            paths = sorted(out.glob(f"*/{url.removeprefix('ws://').replace(':', '-')}.png"))
            found = [psnr(own[int(path.parent.name)][None], np.array(Image.open(path))[None]) for path in paths]
            yield "live", row, {"pictures written": (len(paths), "count"), "the worst": (min(found), "dB")}


def budgeted(view: np.ndarray, reference: np.ndarray, earlier: bytes, margin: float | None) -> tuple[int, int]:
    """Code a picture with no feedback but one request. Returns its stream's bytes, and any request's and reply's."""
    sent, file, later = dmvc_torch.encode(view, budget_from=earlier, margin=margin), dmvc_torch.encode(view), 0
    try:
        result = dmvc_torch.decode(sent, [reference])
    except dmvc_torch.ShortfallError as error:
        later = len(error.request) + len(answer := dmvc_torch.reply(file, error.request))
        result = dmvc_torch.decode(dmvc_torch.complete(sent, answer), [reference])
    assert result.standalone == file
    return len(sent), later


def no_feedback(data: Path) -> Rows:
    """Each frame of KITTI is budgeted from what the one before needed, and decoded with its left view."""
    small, full = (
        [load_kitti(data, side, BUDGETED_FRAMES, size)[:, 0] for side in ("right", "left")]
        for size in ((612, 184), None)
    )
    scenes = [load_views(each)[::-1] for each in instereo2k(data)]
    others = [np.array([each[n][1, 300:484, 200:812] for each in scenes]) for n in range(2)]
    cuts = [
        np.stack([own[: len(other)], other], 1).reshape(-1, 184, 612) for own, other in zip(small, others, strict=True)
    ]
    for name, (right, left), margins in (
        ("612x184", small, MARGINS),
        ("1226x370", full, [None]),
        ("a cut at each picture", cuts, [None]),
    ):
        asked = [each.received for each in dmvc_torch.decode_batch([*map(dmvc_torch.encode, right)], left)]
        for margin in margins:
            sent, later = zip(*map(partial(budgeted, margin=margin), right[1:], left[1:], asked), strict=True)
            needed = sum(map(len, asked[1:]))
            cells = {
                "bytes, against feedback": (100 * sum(sent) / needed - 100, "percent"),
                "pictures": (len(sent), "count"),
                "that need a reply": (sum(map(bool, later)), "count"),
                "bytes with those": (100 * (sum(sent) + sum(later)) / needed - 100, "percent"),
            }
            yield "no-feedback", f"{name}, `--margin {margin}`" if margin else name, cells


PARTS = traffic, crowd, live, no_feedback
