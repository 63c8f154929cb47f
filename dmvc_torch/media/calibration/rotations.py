"""Rotations as files hold them. Bad numbers are a `ValueError`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ROUNDING = 0.02  # how far from orthonormal a matrix with few digits can be


def from_quaternion(quaternion: Any) -> NDArray[np.float64]:
    """Convert (w, x, y, z) in Hamilton's convention, of any length."""
    if len(quaternion) != 4 or not 0 < (length := math.hypot(*quaternion)) < np.inf:
        raise ValueError("a quaternion is 0, not finite or not four numbers")
    real, *axis = np.array(quaternion) / length
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + 2 * real * cross + 2 * cross @ cross


def from_vector(vector: Any) -> NDArray[np.float64]:
    """Convert an axis whose length is the angle in radians."""
    half = math.hypot(*vector) / 2
    return from_quaternion([math.cos(half), *(np.array(vector, np.float64) * np.sinc(half / np.pi) / 2)])


def from_matrix(matrix: Any) -> NDArray[np.float64]:
    """Return the nearest rotation to a 3x3 matrix, which may be scaled."""
    if (values := np.array(matrix, np.float64)).size != 9 or not np.isfinite(values).all():
        raise ValueError("a rotation is not nine finite numbers")
    left, sizes, right = np.linalg.svd(values.reshape(3, 3))
    if not sizes[2] > (1 - _ROUNDING) * sizes[0] or np.linalg.det(left @ right) < 0:
        raise ValueError("a matrix is no rotation: it shears or mirrors")
    return np.asarray(left @ right)
