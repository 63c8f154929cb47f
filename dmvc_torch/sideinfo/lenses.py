"""Lens models, as OpenCV and COLMAP define them: from points [..., 3] to the image plane [..., 2] at focal length 1."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

Array = NDArray[np.float64]
Numbers = Sequence[float]


def pinhole(points: Array, numbers: Numbers) -> Array:
    """OpenCV's: k1, k2, p1, p2, k3 to k6, s1 to s4, and the sensor's tilt about x and y. Those behind it give NaN."""
    k1, k2, p1, p2, k3, k4, k5, k6, *prism, tilt_x, tilt_y = (*numbers, *[0.0] * 14)[:14]
    plane = points[..., :2] / np.where(points[..., 2:] > 0, points[..., 2:], np.nan)
    plane = plane * (_radial(plane, (k1, k2, k3)) / _radial(plane, (k4, k5, k6))) + _decentred(plane, p1, p2, prism)
    if not (tilt_x or tilt_y):
        return plane
    (cx, cy), (sx, sy) = np.cos([tilt_x, tilt_y]), np.sin([tilt_x, tilt_y])
    depth = plane @ [sy, -cy * sx] + cy * cx
    return plane @ np.array([[cx, -sx * sy], [0, cy]]) / depth[..., None]


def fisheye(points: Array, numbers: Numbers) -> Array:
    """Equidistant, with a polynomial in the angle (Kannala and Brandt 2006): k1, k2 and so on."""
    angle = np.arctan2(radius := _radius(points), points[..., 2:])
    return (plane := points[..., :2] * (angle / radius)) * _radial(plane, numbers)


def thin_prism_fisheye(points: Array, numbers: Numbers) -> Array:
    k1, k2, p1, p2, k3, k4, sx, sy = numbers
    return fisheye(points, (k1, k2, k3, k4)) + _decentred(fisheye(points, ()), p1, p2, (sx, 0, sy, 0))


def rad_tan_thin_prism_fisheye(points: Array, numbers: Numbers) -> Array:
    """Six radial terms, two tangential ones with that of x first, and four of a prism."""
    return (plane := fisheye(points, numbers[:6])) + _decentred(plane, numbers[7], numbers[6], numbers[8:])


def field_of_view(points: Array, numbers: Numbers) -> Array:
    """Devernay and Faugeras 2001."""
    radius, omega = _radius(points), numbers[0] or 1e-9
    return points[..., :2] * (np.arctan2(2 * radius * np.tan(omega / 2), points[..., 2:]) / (omega * radius))


def division(points: Array, numbers: Numbers) -> Array:
    """Fitzgibbon 2001: a point p of the plane looks along (p, 1 + k |p|^2)."""
    depth = points[..., 2:]
    return 2 * points[..., :2] / (depth + np.sqrt(depth**2 - 4 * numbers[0] * _radius(points) ** 2))


def enhanced_unified(points: Array, numbers: Numbers) -> Array:
    """Khomutenko et al. 2016: alpha and beta."""
    (alpha, beta), depth = numbers, points[..., 2:]
    return points[..., :2] / (alpha * np.sqrt(beta * _radius(points) ** 2 + depth**2) + (1 - alpha) * depth)


LENSES: dict[str, Callable[[Array, Numbers], Array]] = {
    each.__name__: each
    for each in (
        pinhole,
        fisheye,
        thin_prism_fisheye,
        rad_tan_thin_prism_fisheye,
        field_of_view,
        division,
        enhanced_unified,
    )
}


def _radius(points: Array) -> Array:
    return np.asarray(np.hypot(points[..., :1], points[..., 1:2]) + 1e-12)


def _radial(plane: Array, coefficients: Numbers) -> Array:
    return np.asarray(polyval((plane * plane).sum(-1, keepdims=True), (1.0, *coefficients)))


def _decentred(plane: Array, p1: float, p2: float, prism: Numbers) -> Array:
    x, y = np.moveaxis(plane, -1, 0)
    square = x * x + y * y
    across = 2 * p1 * x * y + p2 * (square + 2 * x * x) + square * (prism[0] + prism[1] * square)
    return np.stack([across, p1 * (square + 2 * y * y) + 2 * p2 * x * y + square * (prism[2] + prism[3] * square)], -1)
