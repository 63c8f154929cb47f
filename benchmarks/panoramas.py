"""The geometric codec on panoramas at 256x128: real bytes against PSNR by area, beside its baselines."""

from functools import partial
from pathlib import Path

import numpy as np
from data import PANORAMAS, load_panoramas, parser
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

import dmvc_torch
from dmvc_torch.evaluation.anchors import ANCHORS
from dmvc_torch.evaluation.curves import Curve, bd_psnr, measure, psnr

QUALITIES = (1, 10, 20, 30, 40, 60, 80)
PROGRESSIVE_QUALITIES, PYRAMID_QUALITIES = (1, 10, 20, 30, 40), (1, 5, 10, 20, 30, 40, 50)
STYLES = {"sphere-1": ":", "uniform": "--"}
POSE_ERROR = (1.5, -1.0, 1.0)  # yaw, pitch and roll: a turn of 2 degrees


def curve(target: np.ndarray, qualities: tuple[int, ...], encoding: dict, decoding: dict) -> Curve:
    """The bytes are the received stream's, and the picture is decoded from those."""
    points = []
    for quality in qualities:
        received = dmvc_torch.decode(dmvc_torch.encode(target, quality=quality, **encoding), **decoding).received
        image = dmvc_torch.decode(received, **decoding).image.numpy()
        points.append(measure(quality, len(received), target[None], image, spherical=True))
    return points


def least_gain(anchor: Curve, test: Curve) -> float:
    """Over the test's points within the anchor's range of bytes."""
    sizes, values = np.log([point.bytes for point in anchor]), [point.psnr for point in anchor]
    gains = [point.psnr - np.interp(np.log(point.bytes), sizes, values, np.nan, np.nan) for point in test]
    return float(np.nanmin(gains))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scene", nargs="+", default=list(PANORAMAS), choices=list(PANORAMAS))
    arguments.add_argument("--plot", type=Path, default=Path("out/panoramas.png"))
    chosen = arguments.parse_args()
    figure = Figure(figsize=(5 * len(chosen.scene), 4.6), layout="constrained")
    for axes, scene in zip(figure.subplots(1, len(chosen.scene), squeeze=False)[0], chosen.scene, strict=True):
        target, reference, pose = load_panoramas(chosen.data, scene)
        curves = {}
        for dictionary in ("sphere-2", "sphere-1", "uniform"):
            named = {"dictionary": dictionary}
            geometric, joint = named | {"codec": "geometric"}, named | {"references": [reference], "pose": pose}
            curves[f"geometric, {dictionary}"] = curve(target, QUALITIES, geometric, joint)
            curves[f"independent, {dictionary}"] = curve(target, QUALITIES, geometric | {"independent": True}, named)
        curves["progressive"] = curve(target, PROGRESSIVE_QUALITIES, {}, {"references": [reference]})
        curves["pyramid"] = curve(target, PYRAMID_QUALITIES, {"codec": "pyramid"}, {"references": [reference]})
        curves["JPEG"] = ANCHORS["JPEG"](target[None], partial(measure, spherical=True))[:5]
        named = {"dictionary": "sphere-2"}
        wrong = named | {"references": [reference], "pose": pose + POSE_ERROR}
        (turned,) = curve(target, (60,), named | {"codec": "geometric"}, wrong)
        ours, alone = curves["geometric, sphere-2"], curves["independent, sphere-2"]
        shown, at_60 = psnr(target, reference, spherical=True), ours[QUALITIES.index(60)]

        print(f"\n{scene}")
        for name, points in curves.items():
            print(f"  {name:22}", "  ".join(f"{point.bytes} B {point.psnr:.2f}" for point in points))
            axes.plot(
                [p.bytes for p in points], [p.psnr for p in points], STYLES.get(name.split()[-1], "o-"), label=name
            )
        gains = {
            "over independent, mean": bd_psnr(alone, ours),
            "over independent, least": least_gain(alone, ours),
            "quality 60 over the reference": at_60.psnr - shown,
            "over progressive, mean": bd_psnr(curves["progressive"], ours),
            "over pyramid, mean": bd_psnr(curves["pyramid"], ours),
            f"pose 2 degrees off, quality 60 ({turned.bytes - at_60.bytes:+} B)": turned.psnr - at_60.psnr,
        }
        for name, gain in gains.items():
            print(f"  {name}: {gain:+.2f} dB", flush=True)
        axes.axhline(shown, color="grey", linestyle=":", label="the reference")
        axes.set(title=scene, xscale="log", xlabel="bytes", ylabel="PSNR by area, dB", xticks=[100, 300, 1000, 3000])
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    chosen.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(chosen.plot, dpi=100)


if __name__ == "__main__":
    main()
