"""Code each view of a real stereo pair alone, decode both together, and draw the result."""

import argparse
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from skimage.data import stereo_motorcycle

import dmvc_torch


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((original.astype(float) - decoded) ** 2)))


def jpeg_bytes_at(picture: np.ndarray, target_psnr: float) -> float:
    """The size of an optimised JPEG with this PSNR, interpolated between its qualities."""
    sizes, qualities = [], []
    for quality in range(1, 101, 3):
        file = io.BytesIO()
        Image.fromarray(picture).save(file, "JPEG", quality=quality, optimize=True)
        sizes.append(file.tell())
        qualities.append(psnr(picture, np.array(Image.open(file))))
    return float(np.exp(np.interp(target_psnr, qualities, np.log(sizes))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"))
    parser.add_argument("--quality", type=int, default=50)
    arguments = parser.parse_args()

    views = dict(zip(("left", "right"), stereo_motorcycle(), strict=False))
    buffers = {name: dmvc_torch.encode(view, quality=arguments.quality) for name, view in views.items()}
    print("Encoded each view by itself. Decoding them together ...", flush=True)
    received = [result.received for result in dmvc_torch.decode_rig(buffers)]
    results = dmvc_torch.decode_rig(received)  # what is shown comes from the received bytes alone
    decoded = [result.image.permute(1, 2, 0).numpy() for result in results]
    qualities = list(map(psnr, views.values(), decoded))
    sizes = {"JPEG": sum(map(jpeg_bytes_at, views.values(), qualities)), "dmvc pyramid": sum(map(len, received))}

    figure = Figure(figsize=(9, 7.7), layout="constrained")
    axes = figure.subplot_mosaic([["left", "right"], ["source", "disparity"], ["bytes"] * 2], height_ratios=[4, 4, 1])
    panels = {
        name: (f"Decoded {name} view: {quality:.1f} dB from {len(stream):,} bytes", picture)
        for name, quality, stream, picture in zip(views, qualities, received, decoded, strict=True)
    }
    panels["source"] = "The left view, which only its own camera sees", views["left"]
    panels["disparity"] = (
        "Disparity, found while decoding",
        dmvc_torch.viz.disparity_picture(results[0]).permute(1, 2, 0),
    )
    for name, (title, picture) in panels.items():
        axes[name].imshow(picture)
        axes[name].set_title(title, fontsize=11)
        axes[name].set_axis_off()
    bars = axes["bytes"].barh(list(sizes), list(sizes.values()), color=["0.6", "tab:blue"])
    axes["bytes"].bar_label(bars, [f"{name}: {size:,.0f} bytes" for name, size in sizes.items()], padding=4)
    axes["bytes"].set(xticks=[], yticks=[], xmargin=0.25, frame_on=False)
    axes["bytes"].set_title("Bytes of both cameras at equal PSNR (RGB)", fontsize=11)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=100)
    print(f"{sizes['dmvc pyramid']} bytes received; JPEG needs {sizes['JPEG']:.0f} for the same PSNR.")
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
