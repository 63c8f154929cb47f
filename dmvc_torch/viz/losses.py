"""The curves of a training."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from dmvc_torch.viz.figures import Plot

_STYLES: dict[str, dict[str, Any]] = {"training": {"alpha": 0.4, "linewidth": 0.7}, "validation": {"marker": "o"}}


def plot_losses(rows: Sequence[Mapping[str, float]], names: Sequence[str]) -> Figure:
    """Draw a panel for each loss that has values. A row is what Lightning logged at one step."""
    shown = [name for name in names if any(name in row for row in rows)]
    figure = Plot(4.8 * len(shown), 3.4)
    for axes, name in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        for (phase, style), column in zip(_STYLES.items(), (name, f"validation_{name}"), strict=True):
            own = [row for row in rows if column in row]
            axes.plot([row["step"] + 1 for row in own], [row[column] for row in own], label=phase, **style)
        axes.set(xlabel="step", ylabel=f"{name}, an estimate", yscale="log")
        axes.legend()
    return figure
