"""The CDF 9/7 wavelet's lifting steps (Daubechies and Sweldens 1998), and its transform in numpy, for cameras.

Each step is a sum, a product and a sum in float32, which IEEE 754 rounds alike everywhere. `wavelet` is the tensor
counterpart, and gives the same bits.
"""

import math

import numpy as np
from numpy.typing import NDArray

Plane = NDArray[np.float32]

# For each pair: how much of its two neighbours an odd sample gains, and then an even one.
STEPS = ((-1.586134342, -0.05298011854), (0.8829110762, 0.4435068522))
_FACTORS = np.array(STEPS, np.float32).ravel()
_CACHED, _LINE = 2**17, 64  # samples; bytes
REACH = 2  # samples of a phase on each side, on which a coefficient depends
LOW_GAIN = 1.149604398**2  # in two dimensions. It makes the transform nearly orthonormal
DETAILS = 3  # bands: high-pass along x, along y, and along both


def phases_of(planes: np.ndarray) -> np.ndarray:
    """View [C, H, W] as [C, 2, 2, H / 2, W / 2], by the parity of row and column. An odd side repeats its end."""
    even = with_even_sides(planes)
    return even.reshape(len(even), even.shape[1] // 2, 2, -1, 2).transpose(0, 2, 4, 1, 3)


def pixel_phases(pixels: NDArray[np.uint8]) -> NDArray[np.int16]:
    """Copy `phases_of` pixels. Two neighbours are read as one number, which is three times as fast."""
    pairs = np.ascontiguousarray(with_even_sides(pixels)).view("<u2")
    pairs = pairs.reshape(len(pairs), -1, 2, pairs.shape[2]).swapaxes(1, 2)
    phases = np.empty((len(pairs), 2, 2, *pairs.shape[2:]), np.uint16)
    np.bitwise_and(pairs, 255, phases[:, :, 0])
    np.right_shift(pairs, 8, phases[:, :, 1])
    return phases.view(np.int16)


def aligned(shape: tuple[int, ...]) -> Plane:
    """Allocate at the beginning of a cache line, where vector instructions are a fifth faster."""
    memory = np.empty((count := math.prod(shape)) + _LINE // 4, np.float32)
    return memory[-memory.__array_interface__["data"][0] % _LINE // 4 :][:count].reshape(shape)


def with_even_sides(planes: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        if planes.shape[axis] % 2:
            planes = np.concatenate([planes, planes.take([-1], axis)], axis)
    return planes


def analyse(phases: Plane) -> None:
    """Transform contiguous phases [C, 2, 2, h, w] in place: to the low band, and then the three details."""
    for own in _cached(phases):
        _lift(own[:, :, 0], own[:, :, 1], phases.shape[4], 1)
        _lift(own[:, 0], own[:, 1], phases.shape[4], 0)
        own[:, 0, 0] *= np.float32(LOW_GAIN)
        own[:, 1, 1] *= np.float32(1 / LOW_GAIN)


def synthesise(phases: Plane, size: tuple[int, int]) -> Plane:
    """Invert `analyse` in place, and `phases_of` for planes of this size."""
    for own in _cached(phases):
        own[:, 0, 0] *= np.float32(1 / LOW_GAIN)
        own[:, 1, 1] *= np.float32(LOW_GAIN)
        _lift(own[:, 0], own[:, 1], phases.shape[4], 0, inverse=True)
        _lift(own[:, :, 0], own[:, :, 1], phases.shape[4], 1, inverse=True)
    planes = np.empty((len(phases), 2 * phases.shape[3], 2 * phases.shape[4]), np.float32)
    for row, column in ((0, 0), (0, 1), (1, 0), (1, 1)):
        planes[:, row::2, column::2] = phases[:, row, column]
    return planes[:, : size[0], : size[1]]


def _cached(phases: Plane) -> Plane:
    """Group the channels, with flat planes: large ones alone to stay in the cache, and small ones all to save calls."""
    return phases.reshape(-1, 1 if phases.size > _CACHED else len(phases), 2, 2, phases.shape[3] * phases.shape[4])


def _lift(even: Plane, odd: Plane, width: int, axis: int, inverse: bool = False) -> None:
    """Turn the even and the odd samples along an axis into low and high ones, in place and unscaled.

    The sums run over flat planes [..., h * width], which is faster, and then the mirrored edge is put right.
    """
    total, stride = aligned(even.shape), 1 if axis else width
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
