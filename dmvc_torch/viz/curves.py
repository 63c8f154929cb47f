"""Rate-distortion plots."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmvc_torch.evaluation.curves import Curve

_MARGIN = 1.5  # dB around the first curve


def plot_curves(curves: Mapping[str, Curve], title: str = "") -> Figure:
    """PSNR against bits per pixel, in the range of the first curve."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    draw_curves(figure.subplots(), curves, title)
    return figure


def draw_curves(axes: Axes, curves: Mapping[str, Curve], title: str) -> None:
    first = [point.psnr for point in next(iter(curves.values()))]
    low, high = min(first) - _MARGIN, max(first) + _MARGIN
    for name, curve in curves.items():
        axes.plot([p.bits_per_pixel for p in curve], [p.psnr for p in curve], marker="o", markersize=4, label=name)
    widest = max(point.bits_per_pixel for curve in curves.values() for point in curve if point.psnr <= high)
    axes.set(xlabel="bits per pixel", ylabel="PSNR in dB", xlim=(0, 1.1 * widest), ylim=(low, high))
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
