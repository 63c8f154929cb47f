"""Rate-distortion plots, and traces over a clip."""

import itertools
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmvc_torch.evaluation.curves import Curve, Trace
from dmvc_torch.viz.figures import Plot

if TYPE_CHECKING:  # they load PyAV, which a plot does not need
    from dmvc_torch.evaluation.clip import ClipEvaluation
    from dmvc_torch.evaluation.curves import Evaluation

_MARGIN = 1.5  # dB around the first curve


def plot_curves(
    curves: "Evaluation | Mapping[str, Curve]",
    title: str = "",
    published: Mapping[str, Mapping[str, Curve]] | None = None,
) -> Figure:
    """Plot PSNR against bits per pixel, over the range of the first curve.

    Args:
        curves: From `evaluate` or `evaluate_clip`, or curves by their names.
        title: The plot's title.
        published: Other people's curves by their names, under a label that says which pictures they are for.

    Returns:
        A matplotlib figure.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.plot_curves(dmvc_torch.evaluate("right.png", ["left.png"], qualities=[50])).savefig("curves.png")
    """
    groups = {label: own for label, own in (published or {}).items() if own}
    figure = Plot(6.4 + 2.4 * bool(groups), 4.4)
    draw_curves(axes := figure.subplots(), curves if isinstance(curves, Mapping) else curves.curves, title)
    places: tuple[Any, ...] = ("outside right upper", "outside right lower")
    for place, (label, own) in zip(itertools.cycle(places), groups.items()):
        lines = [
            axes.plot([p.bits_per_pixel for p in curve], [p.psnr for p in curve], "--", linewidth=1)[0]
            for curve in own.values()
        ]
        figure.legend(lines, [*own], title=textwrap.fill(label, 26), loc=place)
    return figure


def plot_traces(traces: "ClipEvaluation | Mapping[str, Trace]", title: str = "") -> Figure:
    """Plot each frame's bytes, and below them its PSNR.

    Args:
        traces: From `evaluate_clip`, or traces by their names.
        title: The plot's title.

    Returns:
        A matplotlib figure.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.plot_traces(dmvc_torch.evaluate_clip("clip.mp4", qualities=[50], gop=2)).savefig("traces.png")
    """
    figure = Plot(7.2, 5.6)
    rate, quality = figure.subplots(2, sharex=True)
    for name, trace in (traces if isinstance(traces, Mapping) else traces.middle_traces()).items():
        rate.plot(trace.bytes, marker=".", label=name)
        quality.plot(trace.psnr, marker=".")
    rate.set(ylabel="bytes", ylim=(0, None))
    rate.set_title(title, parse_math=False)
    quality.set(xlabel="frame", ylabel="PSNR in dB")
    quality.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (rate, quality):
        axes.grid(alpha=0.3)
    figure.legend(rate.lines, [str(each.get_label()) for each in rate.lines], loc="outside lower center", ncols=2)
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
    axes.legend(axes.lines, [*curves], loc="lower right")  # left to itself, it would drop a name that begins with _
