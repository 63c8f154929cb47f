"""The CDF 9/7 wavelet's lifting steps (Daubechies and Sweldens 1998), and its analysis in numpy, for cameras.

Each step is a sum, a product and a sum in float32, which IEEE 754 rounds alike everywhere. `wavelet` is the tensor
counterpart, and gives the same bits.
"""

import numpy as np
from numpy.typing import NDArray

Plane = NDArray[np.float32]

# For each pair: how much of its two neighbours an odd sample gains, and then an even one.
STEPS = ((-1.586134342, -0.05298011854), (0.8829110762, 0.4435068522))
LOW_GAIN = 1.149604398**2  # in two dimensions. It makes the transform nearly orthonormal
DETAILS = 3  # bands: high-pass along x, along y, and along both


def phases_of(plane: np.ndarray) -> np.ndarray:
    """View [H, W] as [2, 2, H / 2, W / 2], by the parity of row and column. An odd side repeats its last sample."""
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
    return plane.reshape(len(plane) // 2, 2, -1, 2).transpose(1, 3, 0, 2)


def analyse(phases: Plane) -> tuple[Plane, Plane]:
    """Transform contiguous phases [2, 2, h, w] in place. Returns the low band [h, w] and the details [3, h, w]."""
    for even, odd in phases:
        _lift(even, odd, 1)
    for even, odd in zip(*phases, strict=True):
        _lift(even, odd, 0)
    phases[0, 0] *= np.float32(LOW_GAIN)
    phases[1, 1] *= np.float32(1 / LOW_GAIN)
    return phases[0, 0], phases.reshape(4, *phases.shape[2:])[1:]


def _lift(even: Plane, odd: Plane, axis: int) -> None:
    """Turn contiguous even and odd samples [h, w] along an axis into low and high ones, in place and unscaled.

    The sums run over flat arrays, which is faster, and then the mirrored edge is put right.
    """
    total = np.empty_like(even)
    stride, first, last = (1, np.s_[:, 0], np.s_[:, -1]) if axis else (even.shape[1], np.s_[0, :], np.s_[-1, :])
    for predict, update in STEPS:
        for source, target, factor, inner, edge in (
            (even, odd, predict, total.ravel()[:-stride], last),
            (odd, even, update, total.ravel()[stride:], first),
        ):
            np.add(source.ravel()[:-stride], source.ravel()[stride:], inner)
            np.add(source[edge], source[edge], total[edge])
            total *= np.float32(factor)
            target += total
