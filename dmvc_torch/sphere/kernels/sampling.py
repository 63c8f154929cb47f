"""The kernel of `sample`, in float64."""

import math

import numpy as np

from dmvc_torch.ldpc.compiled.jit import kernel, unordered_helper
from dmvc_torch.sphere.kernels.functions import Array, atan2

_CHUNK = 512
_SLOPE = -0.75  # of the cubic at its first zero, as in torch's `grid_sample`


@kernel
def sample(padded: Array, margin: int, rays: Array, cubic: bool, out: Array) -> None:
    """padded: [channels, H, W] with its margin. rays: [3, n]. out: [channels, n]."""
    height, width = padded.shape[1] - 2 * margin, padded.shape[2] - 2 * margin
    columns, rows = np.empty(_CHUNK), np.empty(_CHUNK)
    for start in range(0, rays.shape[1], _CHUNK):
        end = start + _CHUNK
        x, y, z = rays[0, start:end], rays[1, start:end], rays[2, start:end]
        for n in range(len(x)):
            column = (atan2(x[n], y[n]) / math.tau + 0.5) * width
            row = atan2(math.sqrt(x[n] ** 2 + y[n] ** 2), z[n]) / math.pi * height
            # The tests are false for NaN, which so reads inside the picture too.
            columns[n] = (column if column > 0 else 0.0) + margin - 0.5
            rows[n] = (row if row > 0 else 0.0) + margin - 0.5
        for channel in range(len(padded)):
            picture, values = padded[channel], out[channel, start:end]
            for n in range(len(values)):
                values[n] = _cubic(picture, columns[n], rows[n]) if cubic else _linear(picture, columns[n], rows[n])


@unordered_helper
def _linear(picture: Array, x: float, y: float) -> float:
    row, column = np.uint32(y), np.uint32(x)
    down, across = y - row, x - column
    upper = picture[row, column] * (1 - across) + picture[row, column + 1] * across
    lower = picture[row + 1, column] * (1 - across) + picture[row + 1, column + 1] * across
    return float(upper * (1 - down) + lower * down)


@unordered_helper
def _cubic(picture: Array, x: float, y: float) -> float:
    top, left = np.uint32(y - 1), np.uint32(x - 1)
    down, (a, b, c, d), total = _taps(y - 1 - top), _taps(x - 1 - left), 0.0
    one, two, three = np.uint32(1), np.uint32(2), np.uint32(3)  # unsigned indices need no test for wrapping
    for n in range(4):
        row = np.uint32(top + n)
        pixels = picture[row, left], picture[row, left + one], picture[row, left + two], picture[row, left + three]
        total += down[n] * (a * pixels[0] + b * pixels[1] + c * pixels[2] + d * pixels[3])
    return total


@unordered_helper
def _taps(t: float) -> tuple[float, float, float, float]:
    s = 1 - t
    first, last = _SLOPE * t * s * s, _SLOPE * s * t * t
    second = ((_SLOPE + 2) * t - _SLOPE - 3) * t * t + 1
    return first, second, 1 - first - second - last, last
