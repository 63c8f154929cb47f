"""Whole rigs in `pyramid`: all cameras' real bytes against HEVC intra for each view, and what a rig costs."""

import io
import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
from data import parser
from timing import seconds

import dmvc_torch
from dmvc_torch.evaluation.anchors import hevc_full_colour
from dmvc_torch.evaluation.curves import Curve, Point, bd_rate, mean_point, measure
from dmvc_torch.evaluation.published import read_published
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow

QUALITIES, QPS, TIMED_QUALITY, TIMED_QP = (20, 36, 52, 68), (47, 42, 37, 32, 27, 22), 44, 32
INSTEREO, LARGE = "test/instereo2k", "train/stereo_hd/chess1"


def curves(name: str, views: list[np.ndarray]) -> tuple[Curve, Curve]:
    """Return our curve and the anchor's. A point is the mean over the views."""
    ours, shares = [], []
    for quality in QUALITIES:
        results = dmvc_torch.decode_rig([dmvc_torch.encode(view, "pyramid", quality) for view in views])
        pairs = zip(views, results, strict=True)
        points = [measure(quality, len(each.received), view, each.image.numpy()) for view, each in pairs]
        ours.append(mean_point(points))
        shares.append(max(each.bytes for each in points) / sum(each.bytes for each in points))
    anchor = [mean_point([hevc(view, qp) for view in views]) for qp in QPS]
    print(
        f"{name}: {bd_rate(anchor, ours):+.1f}%; the dearest camera has {min(shares):.0%} to {max(shares):.0%}",
        flush=True,
    )
    return ours, anchor


def hevc(view: np.ndarray, qp: int) -> Point:
    size, decoded = hevc_full_colour(view, qp)
    return measure(qp, size, view, decoded)


def pair(folder: Path) -> list[np.ndarray]:
    return [read_picture(path) for path in sorted([*folder.glob("*.png"), *folder.glob("*.jpg")])]


def rates(data: Path, plot: Path) -> None:
    found = [curves(folder.name, pair(folder)) for folder in sorted((data / INSTEREO).glob("0*"))]
    print(f"mean: {statistics.mean(bd_rate(anchor, ours) for ours, anchor in found):+.1f}%")
    curves("fountain", pair(data / "test/unrectified/fountain"))
    means = ([*map(mean_point, zip(*each, strict=True))] for each in zip(*found, strict=True))
    published = read_published(data / INSTEREO / "published.csv")
    print(
        *(
            f"{name} against BPG, as published: {bd_rate(published['BPG'], each):+.1f}%"
            for name, each in published.items()
        ),
        sep="\n",
    )
    named = dict(zip(("pyramid, both cameras", "HEVC intra 4:4:4"), means, strict=True))
    theirs = {"published, for all 50 pairs": {name: published[name] for name in ("LDMIC", "ECSIC", "BPG")}}
    dmvc_torch.viz.plot_curves(named, f"InStereo2K, {len(found)} of the 50 test pairs", theirs).savefig(plot, dpi=90)


def times(data: Path) -> None:
    views = pair(data / INSTEREO / "000040")
    left, right = buffers = [dmvc_torch.encode(view, "pyramid", TIMED_QUALITY) for view in views]
    dmvc_torch.decode(right, [views[0].transpose(1, 2, 0)])  # to warm up
    start = time.perf_counter()
    dmvc_torch.decode(right, [dmvc_torch.decode(left).image])
    middle = time.perf_counter()
    dmvc_torch.decode_rig(buffers)
    apart, together = middle - start, time.perf_counter() - middle
    print(f"left alone and then right from it {apart:.1f} s, together {together:.1f} s: {together / apart:.2f} times")
    picture = to_pillow(views[0])
    for name, work in {
        "pyramid": partial(dmvc_torch.encode, views[0], "pyramid", TIMED_QUALITY),
        "AVIF": lambda: picture.save(io.BytesIO(), "AVIF", quality=50, speed=6),
        "x265": partial(hevc_full_colour, views[0], TIMED_QP),
    }.items():
        start = time.process_time()
        wall = seconds(work, 5)
        each = (time.process_time() - start) / 6 / views[0][0].size
        print(f"{name} camera: {wall * 1e3:.0f} ms, and {each * 1e9:.0f} ns of processor time for each pixel")


def growth(data: Path) -> None:
    paths = [data / f"test/multiview/barn1/im{number}.ppm" for number in range(9)]
    buffers = [dmvc_torch.encode(path, "pyramid", TIMED_QUALITY) for path in paths]
    dmvc_torch.decode(buffers[0])
    for count in (2, 4, 9):
        start = time.perf_counter()
        size = sum(len(each.received) for each in dmvc_torch.decode_rig(buffers[:count]))
        print(f"{count} cameras: {(time.perf_counter() - start) / count:.2f} s and {size // count} bytes for each")


def trips(data: Path) -> None:
    buffers = {str(n): dmvc_torch.encode(view, "pyramid", TIMED_QUALITY) for n, view in enumerate(pair(data / LARGE))}
    with dmvc_torch.serve(buffers) as camera:
        linked = dmvc_torch.decode_rig(camera.urls)
    over_link, from_files = (
        sum(len(each.received) for each in own) for own in (linked, dmvc_torch.decode_rig(buffers))
    )
    print(f"1920x1080: {[each.round_trips for each in linked]} round trips; {over_link} bytes, {from_files} from files")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=["rates", "times", "growth", "trips"])
    arguments.add_argument("-o", "--output", type=Path, default=Path("out/rigs.png"))
    chosen = arguments.parse_args()
    chosen.output.parent.mkdir(exist_ok=True)
    for name in chosen.only:
        {"rates": partial(rates, plot=chosen.output), "times": times, "growth": growth, "trips": trips}[name](
            chosen.data
        )


if __name__ == "__main__":
    main()
