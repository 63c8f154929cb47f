"""The kernel of `PartnerSearch`, for one pair of views. The geometry is in float64."""

import math

import numpy as np

from dmvc_torch.ldpc.compiled.jit import float_kernel, helper
from dmvc_torch.sphere.kernels.functions import Array

Vector = tuple[float, float, float]


@float_kernel
def search(
    gain: Array,
    partner: Array,
    seeds: Array,
    own_products: Array,
    other_products: Array,
    own_gains: Array,
    other_gains: Array,
    rotation: Array,
    epipole: Array,
    frames: Array,
    own_points: Array,
    own_scales: Array,
    own_kinds: Array,
    other_points: Array,
    other_scales: Array,
    other_kinds: Array,
    constants: tuple[float, float, float, float, float],
    places: int,
    own_is_second: bool,
) -> None:
    """Fill in gain and partner, [seeds]. Products and gains are [forms, positions], and frames [positions, 3, 3].

    Each form has its envelope's points in a frame, [4, 3]; the geometric mean of its scales; and its kind: -1 for a
    Gaussian, 0 for a ridge and 1 for a step.
    constants: the epipolar and the coefficient weight, the least and the largest disparity, and `AT_EPIPOLE`.
    """
    epipolar_weight, coefficient_weight, least, largest, floor = constants
    positions, e = len(frames), _vector(epipole)
    back, best_gains = _turned(e, rotation), np.zeros(positions, other_gains.dtype)
    for line in other_gains:
        for position in range(positions):
            best_gains[position] = max(best_gains[position], line[position])
    scores, chosen = np.empty(places), np.empty(places, np.int64)
    for n in range(len(seeds)):
        form, home = seeds[n] // positions, seeds[n] % positions
        centre = _vector(frames[home, 2])
        plane, seen, nearest = _plane(centre, e, rotation, floor), _turned(centre, rotation), math.cos(largest)
        limit = _angle(e, centre) + least
        scores[:] = -np.inf
        for position in range(positions):
            there = _vector(frames[position, 2])
            if _dot(seen, there) > nearest:
                score = best_gains[position] - epipolar_weight * _distance(plane, there, back, floor)
                if score > scores[-1] and _angle(back, there) > limit:
                    _insert(scores, chosen, score, position)

        planes = [_plane(_turned(_vector(point), frames[home]), e, rotation, floor) for point in own_points[form]]
        best, product = -np.inf, own_products[form, home]
        for position in chosen[: np.count_nonzero(scores > -np.inf)]:
            for other in range(len(other_kinds)):
                found, ratio = other_products[other, position], own_scales[form] / other_scales[other]
                misfit = product - found / ratio if own_is_second else found - product * ratio
                total = own_gains[form, home] + other_gains[other, position] - coefficient_weight * misfit**2
                if other_kinds[other] != own_kinds[form] or total <= best:
                    continue
                upright = turned = _distance(plane, _vector(frames[position, 2]), back, floor)
                if own_kinds[form] >= 0:
                    upright = turned = 0.0
                    for point in range(4):
                        there = _turned(_vector(other_points[other, point]), frames[position])
                        upright += _distance(planes[point], there, back, floor) / 4
                        turned += _distance(planes[point ^ 2], there, back, floor) / 4
                total -= epipolar_weight * min(upright, turned)
                if total > best:
                    best, partner[n] = total, other * positions + position
        gain[n] = best


@helper
def _insert(scores: Array, chosen: Array, score: float, position: int) -> None:
    """Put a position into the list of the best ones, whose last drops out."""
    place = len(scores) - 1
    while place and scores[place - 1] < score:
        scores[place], chosen[place] = scores[place - 1], chosen[place - 1]
        place -= 1
    scores[place], chosen[place] = score, position


@helper
def _plane(ray: Vector, e: Vector, rotation: Array, floor: float) -> tuple[Vector, float]:
    """The normal of a ray's epipolar plane in the other view, and the ray's half of the weight in `point_distance`."""
    normal = e[1] * ray[2] - e[2] * ray[1], e[2] * ray[0] - e[0] * ray[2], e[0] * ray[1] - e[1] * ray[0]
    return _turned(normal, rotation), 0.5 / max(1 - _dot(e, ray) ** 2, floor)


@helper
def _distance(plane: tuple[Vector, float], ray: Vector, epipole: Vector, floor: float) -> float:
    return _dot(plane[0], ray) ** 2 * (plane[1] + 0.5 / max(1 - _dot(epipole, ray) ** 2, floor))


@helper
def _turned(v: Vector, matrix: Array) -> Vector:
    """v @ matrix."""
    return _dot(v, _vector(matrix[:, 0])), _dot(v, _vector(matrix[:, 1])), _dot(v, _vector(matrix[:, 2]))


@helper
def _angle(first: Vector, second: Vector) -> float:
    return math.acos(min(max(_dot(first, second), -1.0), 1.0))


@helper
def _dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@helper
def _vector(values: Array) -> Vector:
    return values[0], values[1], values[2]
