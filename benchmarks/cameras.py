"""BD-rates of `pyramid` against HEVC intra, on pictures as cameras give them, in real bytes.

Colour: PSNR is over RGB, the anchor is x265 in 4:4:4, and the reference has been through it too.
Laboratory pairs: luma, with an uncompressed reference.
"""

import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from data import load, parser
from PIL import Image

import dmvc_torch
from dmvc_torch.evaluation.anchors import hevc_curve, hevc_full_colour
from dmvc_torch.evaluation.curves import bd_rate, measure
from dmvc_torch.media.pictures import read_picture

REFERENCE_QPS, ANCHOR_QPS, LABORATORY_QUALITIES = {28: 37, 44: 32, 60: 27}, (47, 42, 37, 32, 27, 22), (20, 40, 60, 80)
WITH_REFERENCE = ("000040", "000600", "001200", "001820")
EUROC = "1403715277562142976.png"
Rates = Iterator[tuple[str, float]]


def in_colour(target: Path, reference: Path | None, **options: object) -> float:
    pixels, other = (path and read_picture(path) for path in (target, reference))
    pixels, other = (None if each is None else each.repeat(3 // len(each), 0) for each in (pixels, other))
    anchor, ours = [], []
    for qp in ANCHOR_QPS:
        size, decoded = hevc_full_colour(pixels, qp)
        anchor.append(measure(qp, size, pixels, decoded))
    for quality, qp in REFERENCE_QPS.items():
        references = [] if other is None else [hevc_full_colour(other, qp)[1]]
        result = dmvc_torch.decode(dmvc_torch.encode(pixels, "pyramid", quality), references, **options)
        ours.append(measure(quality, len(result.received), pixels, result.image.numpy()))
    return bd_rate(anchor, ours)


def in_grey(target: Image.Image, *references: Image.Image) -> float:
    pixels, ours = np.array(target)[None], []
    for quality in LABORATORY_QUALITIES:
        result = dmvc_torch.decode(dmvc_torch.encode(target, "pyramid", quality), references)
        ours.append(measure(quality, len(result.received), pixels, result.image.numpy()))
    return bd_rate(hevc_curve(pixels), ours)


def views(data: Path) -> Rates:
    for name in WITH_REFERENCE:
        yield (
            name,
            in_colour(data / "test/instereo2k" / name / "right.png", data / "test/instereo2k" / name / "left.png"),
        )


def alone(data: Path) -> Rates:
    for path in sorted(data.glob("test/instereo2k/*/left.png")):
        yield path.parent.name, in_colour(path, None)


def unrectified(data: Path) -> Rates:
    fountain, euroc = data / "test/unrectified/fountain", data / "test/unrectified/euroc"
    yield "fountain", in_colour(fountain / "0005.png", fountain / "0004.png")
    yield "EuRoC", in_colour(euroc / "cam1/data" / EUROC, euroc / "cam0/data" / EUROC)
    yield "EuRoC, calibrated", in_colour(euroc / "cam1/data" / EUROC, euroc / "cam0/data" / EUROC, calibration=euroc)


def laboratory(data: Path) -> Rates:
    for scene in ("Teddy", "Motorcycle", "hall"):
        yield scene, in_grey(*load(data, scene))


def misaligned(data: Path) -> Rates:
    target, reference = load(data, "Teddy")
    (width, height), cubic, border = reference.size, Image.BICUBIC, (1 - 1 / 1.08) / 2
    yield "rolled 5 degrees", in_grey(target, reference.rotate(5, cubic))
    yield "raised 12 pixels", in_grey(target, reference.rotate(0, translate=(0, -12)))
    box = width * border, height * border, width * (1 - border), height * (1 - border)
    yield "zoomed 8%", in_grey(target, reference.resize(reference.size, cubic, box))
    yield "at half the size", in_grey(target, reference.reduce(2))
    yield "no reference", in_grey(target)


GROUPS = {each.__name__: each for each in (views, alone, unrectified, laboratory, misaligned)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=list(GROUPS), choices=list(GROUPS))
    chosen = arguments.parse_args()
    for group in chosen.only:
        rates = []
        for name, rate in GROUPS[group](chosen.data):
            rates.append(rate)
            print(f"{group}, {name}: {rate:+.1f}%", flush=True)
        if group in ("views", "alone"):
            print(f"{group}, mean: {statistics.mean(rates):+.1f}%", flush=True)


if __name__ == "__main__":
    main()
