"""Rate-distortion curves, and how two of them compare."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.sphere.grid import area_weights

_LEAST_OVERLAP = 0.5  # dB
_BLANK = 4.0  # a variance, in squared levels: one flat colour then has over 42 dB
_LEAST_ERROR = 1e-4  # so that an exact picture has a finite PSNR


@dataclass(frozen=True)
class Point:
    setting: int  # the codec's quality, or its quantisation parameter
    bytes: int
    bits_per_pixel: float
    psnr: float
    ms_ssim: float | None = None  # only for a dataset


Curve = list[Point]


@dataclass(frozen=True)
class Trace:
    """The bytes and the PSNR of each frame of a clip, at one setting."""

    bytes: list[float]
    psnr: list[float]


def psnr(original: Pixels, decoded: Pixels, spherical: bool = False) -> float:
    """Compute the PSNR of uint8 pictures in dB. spherical: weight each row by its area on the sphere."""
    by_row = ((original.astype(float) - decoded) ** 2).mean(-1).reshape(-1, original.shape[-2]).mean(0)
    error = np.average(by_row, weights=area_weights(len(by_row))[:, 0].numpy() if spherical else None)
    return decibels(error)


def decibels(squared_error: float) -> float:
    return float(10 * np.log10(255**2 / max(squared_error, _LEAST_ERROR)))


def is_trivial(original: Pixels, curves: Mapping[str, Curve]) -> bool:
    """Tell whether a picture is blank, or has a PSNR that is really infinite."""
    is_exact = any(point.psnr >= decibels(0) for curve in curves.values() for point in curve)
    return is_exact or bool(original.var((1, 2)).mean() < _BLANK)


def measure(setting: int, size: int, original: Pixels, decoded: Pixels, spherical: bool = False) -> Point:
    return Point(setting, size, 8 * size / original[0].size, psnr(original, decoded, spherical))


Measure = Callable[[int, int, Pixels, Pixels], Point]  # as `measure`


def mean_point(points: Sequence[Point]) -> Point:
    """Average the rates and the PSNRs of several pictures at one setting, as the papers do."""
    size, rate, psnr = (fmean(getattr(each, name) for each in points) for name in ("bytes", "bits_per_pixel", "psnr"))
    similar = [each.ms_ssim for each in points if each.ms_ssim is not None]
    return Point(points[0].setting, round(size), rate, psnr, fmean(similar) if len(similar) == len(points) else None)


def mean_curves(several: Sequence[dict[str, Curve]]) -> dict[str, Curve]:
    """Average the curves that all have."""
    names = [name for name in several[0] if all(name in each for each in several)]
    return {name: [*map(mean_point, zip(*(each[name] for each in several), strict=True))] for name in names}


def bd_rate(anchor: Curve | Sequence[tuple[float, float]], test: Curve | Sequence[tuple[float, float]]) -> float | None:
    """Compare two rate-distortion curves by Bjøntegaard's method, interpolating piecewise cubically.

    Args:
        anchor: One of the `curves` of `evaluate`, or pairs of a rate and a PSNR.
        test: The other curve, with its rates in the same unit. That of `evaluate` is bits per pixel.

    Returns:
        The mean difference in rate at equal PSNR, in percent: negative if `test` needs less. None if the curves share
        less than 0.5 dB.

    Raises:
        DmvcError: If a curve is empty, or a point is no rate above 0 with a finite PSNR.

    Example:
        >>> import dmvc_torch
        >>> round(dmvc_torch.bd_rate([(1.0, 30), (2.0, 33), (4.0, 36)], [(0.9, 30), (1.8, 33), (3.6, 36)]))
        -10
    """
    return _bjontegaard("bd_rate", _as_curve(anchor), _as_curve(test), 1, _LEAST_OVERLAP)


def _as_curve(points: Iterable[Any]) -> Curve:
    try:
        pairs = [(each.bits_per_pixel, each.psnr) if isinstance(each, Point) else each for each in points]
        curve = [Point(0, 0, float(rate), float(psnr)) for rate, psnr in pairs]
    except (TypeError, ValueError):
        curve = []
    if not curve or not all(0 < each.bits_per_pixel < math.inf and math.isfinite(each.psnr) for each in curve):
        raise DmvcError("a curve is a list of points, each a rate above 0 and a finite PSNR")
    return curve


def bd_psnr(anchor: Curve, test: Curve) -> float | None:
    """The mean gain in dB at equal bytes; None if the curves share no rate."""
    return _bjontegaard("bd_psnr", anchor, test, 0, 0)


def _bjontegaard(name: str, anchor: Curve, test: Curve, axis: int, least_overlap: float) -> float | None:
    """Interpolate piecewise cubically, as the common test conditions of HEVC and VVC do."""
    import bjontegaard  # here, since it loads SciPy and pyplot

    first, second = _front(anchor), _front(test)
    if min(first[axis, -1], second[axis, -1]) - max(first[axis, 0], second[axis, 0]) <= least_overlap:
        return None
    return float(getattr(bjontegaard, name)(*first, *second, "pchip", require_matching_points=False, min_overlap=0))


def _front(curve: Curve) -> np.ndarray:
    """Keep the points that no other beats in both rate and PSNR, since the method needs a rising curve: [2, points]."""
    kept: list[tuple[float, float]] = []
    for point in sorted(curve, key=lambda each: (each.bits_per_pixel, -each.psnr)):
        if not kept or point.psnr > kept[-1][1]:
            kept.append((point.bits_per_pixel, point.psnr))
    return np.array(kept).T


@dataclass(frozen=True)
class Evaluation:
    curves: dict[str, Curve]  # ours first, then the anchors
    bd_rates: dict[str, float | None]  # of ours against each anchor, in percent; negative is fewer bytes
    trivial: bool = field(default=False, kw_only=True)  # blank, or coded exactly, so that its PSNR would swamp a mean


def compare(curves: dict[str, Curve]) -> Evaluation:
    """Set the first curve against the others."""
    (_, ours), *anchors = curves.items()
    return Evaluation(curves, {name: bd_rate(curve, ours) for name, curve in anchors})
