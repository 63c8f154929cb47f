"""The comparisons of Chen et al. (their figures 4 to 6) for the em codec, at their size of 176x144."""

from pathlib import Path

import numpy as np
from data import load, parser
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from dmvc_torch import DecodeOptions, DecodeResult, decode, encode
from dmvc_torch.evaluation.curves import Curve, bd_psnr, measure
from dmvc_torch.viz.curves import draw_curves

SIZE, QUALITIES, SCENES = (176, 144), (20, 40, 60, 80, 90), ("Cones", "Barn1")
CLEARLY = 0.9  # the share of a block from which one reference counts as its only one


def curve_of(target: Image.Image, results: list[DecodeResult]) -> Curve:
    pixels = np.array(target)[None]
    return [measure(q, len(r.received), pixels, r.image.numpy()) for q, r in zip(QUALITIES, results, strict=True)]


def compare(scene: str, target: Image.Image, left: Image.Image, right: Image.Image, axes: list[Axes]) -> None:
    buffers = [encode(target, "em", quality) for quality in QUALITIES]
    decoders = {
        "two references": ([left, right], None),
        "left only": ([left], None),
        "right only": ([right], None),
        "oracle (not a real rate)": ([left, right], DecodeOptions(oracle=target)),
    }
    results = {name: [decode(b, views, options=how) for b in buffers] for name, (views, how) in decoders.items()}
    curves = {name: curve_of(target, each) for name, each in results.items()}
    both, ours = results["two references"], curves["two references"]
    draw_curves(axes[0], curves, scene)
    axes[0].autoscale(axis="y")
    for name in list(curves)[1:]:
        print(f"{scene}: two references over {name}, at equal rate: {bd_psnr(curves[name], ours):+.2f} dB")

    rates = [point.bits_per_pixel for point in ours]
    lefts = np.array([(each.share[0] / each.share.sum(0)).flatten().numpy() for each in both])
    shares = {"left": (lefts > CLEARLY).mean(1), "right": (lefts < 1 - CLEARLY).mean(1)}
    for name, share in (shares | {"both": 1 - sum(shares.values())}).items():
        axes[1].plot(rates, share, marker="o", label=name)
        print(f"{scene}: share of blocks from {name}: {share.min():.2f} to {share.max():.2f}")
    axes[1].set(title="Blocks by reference", xlabel="bits per pixel", ylabel="share of the blocks", ylim=(0, 1))

    def replayed(name: str) -> Curve:
        options = DecodeOptions(reconstruction=name)
        return curve_of(target, [decode(each.received, [left, right], options=options) for each in both])

    multi = replayed("multi")
    for label, simpler in {"nearest neighbour": replayed("nearest"), "one disparity": ours}.items():
        loss = [eq_6.psnr - point.psnr for eq_6, point in zip(multi, simpler, strict=True)]
        axes[2].plot(rates, loss, marker="o", label=label)
        print(f"{scene}: loss of {label}: {min(loss):.2f} to {max(loss):.2f} dB", flush=True)
    axes[2].set(title="Loss against eq. 6", xlabel="bits per pixel", ylabel="dB")
    for each in axes[1:]:
        each.grid(alpha=0.3)
        each.legend()


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("-o", "--output", type=Path, default=Path("paper.png"))
    chosen = arguments.parse_args()
    figure = Figure(figsize=(12, 7), layout="constrained")
    for scene, axes in zip(SCENES, figure.subplots(len(SCENES), 3), strict=True):
        compare(scene, *(view.resize(SIZE, Image.Resampling.LANCZOS) for view in load(chosen.data, scene)), list(axes))
    figure.savefig(chosen.output, dpi=80)


if __name__ == "__main__":
    main()
