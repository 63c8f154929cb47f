"""The curves of a training."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from dmvc_torch.viz.figures import Plot

_STYLES: dict[str, dict[str, Any]] = {"training": {"alpha": 0.4, "linewidth": 0.7}, "validation": {"marker": "o"}}


def plot_losses(rows: Sequence[Sequence[Any]], names: Sequence[str]) -> Figure:
    """Draw a panel for each loss that has values. A row is a step, "training" or "validation", and the losses."""
    shown = [(place, name) for place, name in enumerate(names, 2) if any(row[place] is not None for row in rows)]
    figure = Plot(4.8 * len(shown), 3.4)
    for axes, (place, name) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        for phase, style in _STYLES.items():
            own = [row for row in rows if row[1] == phase]
            axes.plot([row[0] for row in own], [row[place] for row in own], label=phase, **style)
        axes.set(xlabel="step", ylabel=f"{name}, an estimate", yscale="log")
        axes.legend()
    return figure
