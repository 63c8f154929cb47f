"""The CDF 9/7 wavelet's lifting steps (Daubechies and Sweldens 1998), and its transform in numpy, for cameras.

Each step is a sum, a product and a sum in float32, which IEEE 754 rounds alike everywhere. `wavelet` is the tensor
counterpart, and gives the same bits.
"""

import numpy as np
from numpy.typing import NDArray

Plane = NDArray[np.float32]

# For each pair: how much of its two neighbours an odd sample gains, and then an even one.
STEPS = ((-1.586134342, -0.05298011854), (0.8829110762, 0.4435068522))
_FACTORS = np.array(STEPS, np.float32).ravel()
_SMALL = 2**14  # samples of a phase
LOW_GAIN = 1.149604398**2  # in two dimensions. It makes the transform nearly orthonormal
DETAILS = 3  # bands: high-pass along x, along y, and along both


def phases_of(planes: np.ndarray) -> np.ndarray:
    """View [C, H, W] as [C, 2, 2, H / 2, W / 2], by the parity of row and column. An odd side repeats its end."""
    for axis in (1, 2):
        if planes.shape[axis] % 2:
            planes = np.concatenate([planes, planes.take([-1], axis)], axis)
    return planes.reshape(len(planes), planes.shape[1] // 2, 2, -1, 2).transpose(0, 2, 4, 1, 3)


def analyse(phases: Plane) -> None:
    """Transform contiguous phases [C, 2, 2, h, w] in place: to the low band, and then the three details."""
    for axis in (1, 0):
        _lift_all(phases, axis)
    phases[:, 0, 0] *= np.float32(LOW_GAIN)
    phases[:, 1, 1] *= np.float32(1 / LOW_GAIN)


def synthesise(phases: Plane, size: tuple[int, int]) -> Plane:
    """Invert `analyse` in place, and `phases_of` for planes of this size."""
    phases[:, 0, 0] *= np.float32(1 / LOW_GAIN)
    phases[:, 1, 1] *= np.float32(LOW_GAIN)
    for axis in (0, 1):
        _lift_all(phases, axis, inverse=True)
    planes = np.empty((len(phases), 2 * phases.shape[3], 2 * phases.shape[4]), np.float32)
    for row, column in np.ndindex(2, 2):
        planes[:, row::2, column::2] = phases[:, row, column]
    return planes[:, : size[0], : size[1]]


def _lift_all(phases: Plane, axis: int, inverse: bool = False) -> None:
    """Large planes go one by one, to stay in the cache. Small ones go all at once, to save calls."""
    even, odd = np.moveaxis(phases.reshape(len(phases), 2, 2, -1), 1 + axis, 0)
    for place in np.ndindex(even.shape[:2]) if even.shape[2] > _SMALL else [()]:
        _lift(even[place], odd[place], phases.shape[4], axis, inverse)


def _lift(even: Plane, odd: Plane, width: int, axis: int, inverse: bool) -> None:
    """Turn the even and the odd samples along an axis into low and high ones, in place and unscaled.

    The sums run over flat planes [..., h * width], which is faster, and then the mirrored edge is put right.
    """
    total, stride = np.empty(even.shape, np.float32), 1 if axis else width
    first, last = (
        (np.s_[..., ::width], np.s_[..., width - 1 :: width]) if axis else (np.s_[..., :width], np.s_[..., -width:])
    )
    before, after = np.s_[..., :-stride], np.s_[..., stride:]
    predicting = even[before], even[after], total[before], even[last], total[last], odd
    updating = odd[before], odd[after], total[after], odd[first], total[first], even
    steps = [*zip((predicting, updating) * len(STEPS), -_FACTORS if inverse else _FACTORS, strict=True)]
    for (one, other, inner, edge, at_edge, target), factor in reversed(steps) if inverse else steps:
        np.add(one, other, inner)
        np.add(edge, edge, at_edge)
        total *= factor
        target += total
