"""Code the right view of a real stereo pair alone, decode it with the left as reference, and draw the result."""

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
    parser.add_argument("--codec", default="pyramid")
    parser.add_argument("--quality", type=int, default=50)
    arguments = parser.parse_args()

    left, right, _ = stereo_motorcycle()
    buffer = dmvc_torch.encode(right, arguments.codec, arguments.quality)  # the camera never sees `left`
    print("Encoded the right view. Decoding it with the left as reference ...", flush=True)
    received = dmvc_torch.decode(buffer, references=[left]).received
    result = dmvc_torch.decode(received, references=[left])  # what is shown comes from the received bytes alone
    decoded = result.image.permute(1, 2, 0).numpy()
    quality = psnr(right, decoded)
    sizes = {"JPEG": jpeg_bytes_at(right, quality), f"dmvc {arguments.codec}": len(received)}

    figure = Figure(figsize=(9, 7.7), layout="constrained")
    axes = figure.subplot_mosaic(
        [["source", "reference"], ["decoded", "disparity"], ["bytes"] * 2], height_ratios=[4, 4, 1]
    )
    panels = {
        "source": ("Source: the right view, seen by the encoder only", right),
        "reference": ("Reference: the left view, seen by the decoder only", left),
        "decoded": (f"Decoded: {quality:.1f} dB at {result.bits_per_pixel:.2f} bits per pixel", decoded),
        "disparity": ("Disparity, found while decoding", dmvc_torch.viz.disparity_picture(result).permute(1, 2, 0)),
    }
    for name, (title, picture) in panels.items():
        axes[name].imshow(picture)
        axes[name].set_title(title, fontsize=11)
        axes[name].set_axis_off()
    bars = axes["bytes"].barh(list(sizes), list(sizes.values()), color=["0.6", "tab:blue"])
    axes["bytes"].bar_label(bars, [f"{name}: {size:,.0f} bytes" for name, size in sizes.items()], padding=4)
    axes["bytes"].set(xticks=[], yticks=[], xmargin=0.25, frame_on=False)
    axes["bytes"].set_title("Bytes at equal PSNR (RGB)", fontsize=11)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=100)
    print(f"{len(received)} bytes received; JPEG needs {sizes['JPEG']:.0f} for the same {quality:.2f} dB.")
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
