"""Full-range BT.601 with 4:2:0 chroma in numpy, for cameras. `colour.to_planes` is its tensor version.

Received clips name their references by these samples, so the roundings are frozen: float32, with fused multiply-adds.
"""

import numpy as np
from numpy.typing import NDArray

RED, GREEN, BLUE = 0.299, 0.587, 0.114
BLUE_RANGE, RED_RANGE = 2 * (1 - BLUE), 2 * (1 - RED)
BT601 = (RED, BLUE)
MID_GREY = 128


def to_samples(pixels: NDArray[np.uint8]) -> list[NDArray[np.uint8]]:
    """Convert RGB [3, H, W] to luma [1, H, W] and chroma [2, H / 2, W / 2], rounded up."""
    _, height, width = pixels.shape
    even = np.pad(pixels, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    rows = np.add(even[:, ::2], even[:, 1::2], dtype=np.uint16)
    half = (rows[..., ::2] + rows[..., 1::2]) * np.float32(0.25)
    chroma = (half[::-2] - _luma(half)) / np.array([BLUE_RANGE, RED_RANGE], np.float32)[:, None, None]
    planes = _luma(pixels)[None] - MID_GREY, chroma
    return [np.rint(each + MID_GREY).clip(0, 255).astype(np.uint8) for each in planes]


def _luma(picture: np.ndarray) -> NDArray[np.float32]:
    """In float64, a product and its sum are exact, so each is rounded once."""
    total = picture[0] * np.float32(RED)
    for plane, share in zip(picture[1:], (GREEN, BLUE), strict=True):
        total = (plane * np.float64(np.float32(share)) + total).astype(np.float32)
    return total
