"""MRF stereo beside OpenCV's semi-global matching: pixels off by more than 1, and time. Needs the extra `peers`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from data import parser
from PIL import Image
from timing import avif_seconds, seconds

from dmvc_torch import estimate_disparity, mrf

# Left, right, the left view's truth, its values per pixel of disparity, and the range that OpenCV is given.
PAIRS = {
    "Teddy": ("test/stereo/teddy", "im2.png", "im6.png", "disp2.png", 4, 64),
    "Cones": ("test/multiview/cones", "im2.png", "im6.png", "disp2.png", 4, 64),
    "Motorcycle": ("test/stereo/motorcycle", "im0.png", "im1.png", "disp0GT.pfm", 1, 80),
}
ENERGIES = {
    "default": mrf.Energy(),
    "without segments": replace(mrf.Energy(), across_segments=1.0),
    "paper": mrf.PAPER,
}


def ours(energy: mrf.Energy, left: np.ndarray, right: np.ndarray, _: int) -> np.ndarray:
    return estimate_disparity(left, right, energy=energy).disparity.numpy()


def semi_global(left: np.ndarray, right: np.ndarray, most: int) -> np.ndarray:
    """With a margin at the left, where it would give nothing, and its gaps filled from the background."""
    matcher = cv2.StereoSGBM_create(0, most, 3, 8 * 27, 32 * 27, 1, 0, 10, 100, 2, cv2.STEREO_SGBM_MODE_HH)
    found = matcher.compute(*(np.pad(each, ((0, 0), (most, 0), (0, 0)), "edge") for each in (left, right)))[:, most:]
    nearest = np.maximum.accumulate(np.where(found >= 0, np.arange(found.shape[1]), 0), 1)
    return np.take_along_axis(found, nearest, 1) / 16


def load(data: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    folder, left, right, truth, scale, most = PAIRS[name]
    first, second = (np.array(Image.open(data / folder / each).convert("RGB")) for each in (left, right))
    return first, second, np.array(Image.open(data / folder / truth).convert("F")) / scale, most


def main() -> None:
    data = parser(__doc__).parse_args().data
    methods: dict[str, Callable[..., np.ndarray]] = {name: partial(ours, energy) for name, energy in ENERGIES.items()}
    for label, method in (methods | {"OpenCV SGBM": semi_global}).items():
        figures = []
        for name in PAIRS:
            left, right, truth, most = load(data, name)
            counted = (truth > 0) & (np.arange(truth.shape[1]) >= truth)  # known, and inside the right view
            figures.append(f"{name} {(np.abs(method(left, right, most) - truth) > 1)[counted].mean():.1%}")
        left, right, _, most = load(data, "Teddy")
        time, unit = seconds(partial(method, left, right, most), 3), avif_seconds(Image.fromarray(left))
        print(f"{label}: {', '.join(figures)}; Teddy takes {time:.2f} s, {time / unit:.1f} AVIF encodes", flush=True)


if __name__ == "__main__":
    main()
