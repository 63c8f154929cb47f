"""Pictures and rigs in `pyramid`, in real bytes: against HEVC intra, against the ideal, and after learning."""

import math
import statistics
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from data import SCENES, instereo2k, load, load_views
from PIL import Image
from tables import Rows
from torch import Tensor, nn

import dmvc_torch
from dmvc_torch.evaluation.anchors import hevc_curve, hevc_full_colour
from dmvc_torch.evaluation.curves import Curve, Point, bd_rate, mean_point, measure, psnr
from dmvc_torch.evaluation.published import read_published
from dmvc_torch.evaluation.similarity import ms_ssim
from dmvc_torch.media.pictures import read_picture

REFERENCE_QPS, ANCHOR_QPS = {28: 37, 44: 32, 60: 27}, (47, 42, 37, 32, 27, 22)  # the first by quality
GREY_QUALITIES, RIG_QUALITIES = (20, 40, 60, 80), (20, 36, 52, 68)
WITH_REFERENCE, EUROC = ("000040", "000600", "001200", "001820"), "data/1403715277562142976.png"
FINE_TUNING_STEPS, FILTER_STEPS, FILTER_WEIGHT = (5, 60), 180, 1.5  # the last is of log(error) beside log(bits)


def hevc(view: np.ndarray, qp: int) -> Point:
    size, decoded = hevc_full_colour(view, qp)
    return scored(qp, size, view, decoded)


def scored(setting: int, size: int, view: np.ndarray, decoded: np.ndarray) -> Point:
    similarity = ms_ssim(*(torch.tensor(each)[None] / 255 for each in (view, decoded))).mean().item()
    return replace(measure(setting, size, view, decoded), ms_ssim=similarity)


def by_ms_ssim(*curves: Curve) -> float:
    """The BD-rate at equal MS-SSIM, in decibels."""
    return bd_rate(*([(each.bits_per_pixel, -10 * math.log10(1 - each.ms_ssim)) for each in own] for own in curves))


def coded(quality: int, pixels: np.ndarray, references: list, codec: str = "pyramid", **options: object) -> Point:
    result = dmvc_torch.decode(dmvc_torch.encode(pixels, codec, quality), references, **options)
    return measure(quality, len(result.received), pixels, result.image.numpy())


def in_colour(target: Path, reference: Path | None = None, **options: object) -> float:
    """The anchor is x265 in 4:4:4, and the reference has been through it too."""
    pixels, *others = (each.repeat(3 // len(each), 0) for each in map(read_picture, filter(None, (target, reference))))
    ours = [
        coded(quality, pixels, [hevc_full_colour(each, qp)[1] for each in others], **options)
        for quality, qp in REFERENCE_QPS.items()
    ]
    return bd_rate([hevc(pixels, qp) for qp in ANCHOR_QPS], ours)


def in_grey(target: Image.Image, *references: Image.Image, codec: str = "pyramid") -> float:
    pixels = np.array(target)[None]
    return bd_rate(hevc_curve(pixels), [coded(each, pixels, [*references], codec) for each in GREY_QUALITIES])


def cameras(data: Path) -> Rows:
    pairs = {each.name: (each / "right.png", each / "left.png") for each in instereo2k(data)}
    for row, rates in {
        "left, with no reference": {name: in_colour(left) for name, (_, left) in pairs.items()},
        "right from left": {name: in_colour(*pairs[name]) for name in WITH_REFERENCE},
    }.items():
        rates["mean"] = statistics.mean(rates.values())
        yield "views", row, {name: (each, "percent") for name, each in rates.items()}
    fountain, euroc = data / "test/unrectified/fountain", data / "test/unrectified/euroc"
    for row, rate in {
        "fountain `0005` from `0004`": in_colour(fountain / "0005.png", fountain / "0004.png"),
        "EuRoC `cam1` from `cam0`": in_colour(euroc / "cam1" / EUROC, euroc / "cam0" / EUROC),
        "with its calibration": in_colour(euroc / "cam1" / EUROC, euroc / "cam0" / EUROC, calibration=euroc),
    }.items():
        yield "unrectified", row, {"BD-rate": (rate, "percent")}


def laboratory(data: Path) -> Rows:
    """Small rectified pairs in luma, with uncompressed references, beside the codecs that are made for them."""
    target, reference = load(data, "Teddy")
    for scene, views in ({name: load(data, name) for name in SCENES} | {"Teddy, no reference": [target]}).items():
        codecs = ["pyramid", "progressive", *["em"] * (scene in ("Teddy", "Barn1"))]
        yield "laboratory", scene, {f"`{each}`": (in_grey(*views, codec=each), "percent") for each in codecs}
    (width, height), cubic, border = reference.size, Image.BICUBIC, (1 - 1 / 1.08) / 2
    box = width * border, height * border, width * (1 - border), height * (1 - border)
    for row, changed in {
        "rolled by 5 degrees": reference.rotate(5, cubic),
        "raised by 12 pixels": reference.rotate(0, translate=(0, -12)),
        "zoomed by 8%": reference.resize(reference.size, cubic, box),
        "at half the size": reference.reduce(2),
    }.items():
        yield "misaligned", row, {"BD-rate": (in_grey(target, changed), "percent")}


def rigs(data: Path) -> Rows:
    """A point is the mean over the views. It draws out/rigs.png, and the README's picture."""
    curves: dict[str, tuple[Curve, Curve]] = {}
    for folder in (*instereo2k(data), data / "test/stripes", data / "test/unrectified/fountain"):
        views, ours, shares = load_views(folder), [], []
        for quality in RIG_QUALITIES:
            results = dmvc_torch.decode_rig([dmvc_torch.encode(view, quality=quality) for view in views])
            pairs = zip(views, results, strict=True)
            points = [scored(quality, len(each.received), view, each.image.numpy()) for view, each in pairs]
            ours.append(mean_point(points))
            shares.append(max(each.bytes for each in points) / sum(each.bytes for each in points))
        curves[folder.name] = [mean_point([hevc(view, qp) for view in views]) for qp in ANCHOR_QPS], ours
        cells = {
            "BD-rate": (bd_rate(*curves[folder.name]), "percent"),
            "at equal MS-SSIM": (by_ms_ssim(*curves[folder.name]), "percent"),
            "the dearest camera's share, at most": (max(shares), "share"),
        }
        yield "rigs", folder.name, cells
    six = [curves[each.name] for each in instereo2k(data)]
    for column, compare in (("BD-rate", bd_rate), ("at equal MS-SSIM", by_ms_ssim)):
        yield "rigs", "mean of the first six", {column: (statistics.mean(compare(*each) for each in six), "percent")}
    means = ([*map(mean_point, zip(*each, strict=True))] for each in zip(*six, strict=True))
    named = dict(zip(("HEVC intra 4:4:4", "pyramid, both cameras"), means, strict=True))
    dmvc_torch.viz.plot_curves(named, "InStereo2K, 6 of the 50 test pairs").savefig("out/rigs.png", dpi=90)
    published = read_published(data / "test/instereo2k/published.csv")
    rates = {name: (bd_rate(published["BPG"], each), "percent") for name, each in published.items() if name != "BPG"}
    yield "published", "against BPG", rates
    subprocess.run([sys.executable, "examples/demo.py", "-o", "docs/demo.png"], check=True)


def overhead(data: Path) -> Rows:
    """Bits asked for (parity, plain bits and CRCs), and the whole file, over what an ideal code would need."""
    for folder in instereo2k(data):
        left, right, steps = *load_views(folder), []
        buffer, reference = dmvc_torch.encode(right, quality=44), hevc_full_colour(left, 32)[1]
        size = len(dmvc_torch.decode(buffer, [reference], on_step=steps.append).received)
        ideal, asked = sum(step.ideal_bits for step in steps), sum(step.bits for step in steps)
        yield "overhead", "bits asked for", {folder.name: (asked / ideal, "ratio")}
        yield "overhead", "the received stream", {folder.name: (8 * size / ideal, "ratio")}


def floats(picture: Image.Image) -> Tensor:
    return torch.tensor(np.atleast_3d(picture).transpose(2, 0, 1))[None] / 255


def as_pixels(picture: Tensor) -> np.ndarray:
    return picture[0].mul(255).round().byte().numpy()


def learning(data: Path) -> Rows:
    """How near `simulate` is to a real decode, and what a short training gains on unchanged buffers."""
    target, reference = map(floats, load(data, "Teddy"))
    for quality in (28, 60):
        found, steps = dmvc_torch.simulate(target, [reference], quality), []
        real = dmvc_torch.decode(dmvc_torch.encode(target[0], quality=quality), reference, on_step=steps.append)
        gap = psnr(as_pixels(target), as_pixels(found.images)) - psnr(as_pixels(target), real.image.numpy())
        bits = found.bits.item() / sum(step.ideal_bits for step in steps)
        yield "simulate", f"quality {quality}", {"bits over the ideal bits": (bits, "ratio"), "PSNR": (gap, "gain")}
    pairs = [
        [path, path.parents[1] / "right" / path.name] for path in sorted(data.glob("test/stereo_video/kitti/left/*"))
    ]
    buffers, scores = [dmvc_torch.encode(right) for _, right in pairs[-5:]], {}
    for steps in (0, *FINE_TUNING_STEPS):
        prior = dmvc_torch.load_prior()
        if steps:
            dmvc_torch.train_prior(prior, pairs[:10], dmvc_torch.Training(steps=steps))
        results = dmvc_torch.decode_batch(buffers, [left for left, _ in pairs[-5:]], prior=prior)
        quality = np.mean([psnr(read_picture(a[1]), b.image.numpy()) for a, b in zip(pairs[-5:], results, strict=True)])
        size, _ = scores[steps] = sum(len(each.received) for each in results), quality
        if steps:
            cells = {"bytes": (100 * size / scores[0][0] - 100, "percent"), "PSNR": (quality - scores[0][1], "gain")}
            yield "fine-tuning", f"{steps} steps", cells


class Filter(nn.Module):
    """Three small convolutions before the camera, which add to the picture."""

    def __init__(self) -> None:
        super().__init__()
        first, second, last = (
            nn.Conv2d(*each, 3, padding=1, padding_mode="replicate") for each in ((3, 12), (12, 12), (12, 3))
        )
        self.layers = nn.Sequential(first, nn.GELU(), second, nn.GELU(), last)
        for each in last.parameters():
            nn.init.zeros_(each)

    def forward(self, images: Tensor) -> Tensor:
        detail = images - nn.functional.avg_pool2d(images, 5, 1, 2, count_include_pad=False)
        return (images + self.layers(16 * detail) / 64).clamp(0, 1)


def pre_filter(data: Path) -> Rows:
    torch.manual_seed(0)
    loader = dmvc_torch.PairsDataModule(data / "train/stereo", crop=(96, 192)).train_dataloader()
    optimiser = torch.optim.Adam((camera := Filter()).parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=FILTER_STEPS)
    batches = (batch for _ in range(FILTER_STEPS) for batch in loader)
    for step, (targets, references) in zip(range(FILTER_STEPS), batches, strict=False):
        found = dmvc_torch.simulate(camera(targets), [references], [*REFERENCE_QPS][step % 3])
        optimiser.zero_grad()
        (found.bits.mean().log() + FILTER_WEIGHT * (found.images - targets).square().mean().log()).backward()
        optimiser.step()
        schedule.step()
    for scene in ("Teddy", "Motorcycle"):
        target, reference = map(floats, load(data, scene, "RGB"))
        curves = [[], []]
        for curve, given in zip(curves, (target, camera(target).detach()), strict=True):
            for quality in REFERENCE_QPS:
                result = dmvc_torch.decode(dmvc_torch.encode(given[0], quality=quality), reference)
                curve.append(measure(quality, len(result.received), as_pixels(target), result.image.numpy()))
        yield "pre-filter", "BD-rate with the filter", {scene: (bd_rate(*curves), "percent")}


PARTS = cameras, laboratory, rigs, overhead, learning, pre_filter
