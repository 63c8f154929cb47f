"""Figures that show themselves, and pictures side by side."""

import io
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from torch import Tensor

from dmvc_torch.codecs.inputs import Picture, as_picture
from dmvc_torch.errors import DmvcError

_MOST_COLUMNS, _PANEL_WIDTH = 4, 3.4  # inches


class Plot(Figure):
    """A figure that shows itself in a notebook. A plain `Figure` does so only once pyplot has been used."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def draw(self, renderer: RendererBase) -> None:
        """Users' labels are text, whatever dollar signs they hold."""
        for legend in self.findobj(Legend):
            for text in (legend.get_title(), *legend.get_texts()):
                text.set_parse_math(False)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


def plot_pictures(pictures: Mapping[str, Picture]) -> Figure:
    """Draw pictures side by side, under their titles.

    Args:
        pictures: By title, in any form that `encode` takes.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If there are none, or one cannot be read.

    Example:
        >>> from dmvc_torch import viz
        >>> viz.plot_pictures({"left": "left.png", "right": "right.png"}).savefig("pair.png")
    """
    if not isinstance(pictures, Mapping) or not pictures:
        raise DmvcError('plot_pictures takes pictures by their titles, such as {"left": left}')
    shown = {title: as_picture(picture, title) for title, picture in pictures.items()}
    rows = -(-len(shown) // _MOST_COLUMNS)
    figure, panels = panels_for(next(iter(shown.values())), -(-len(shown) // rows), rows)
    for axes, (title, picture) in zip(panels, shown.items(), strict=False):
        draw(axes, picture, title)
    return figure


def panels_for(picture: Tensor, columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Bare axes for pictures of this shape, [..., H, W]. A single one is larger."""
    width = _PANEL_WIDTH * max(columns, 2) / columns
    height = width * min(picture.shape[-2] / picture.shape[-1], 2)
    figure = Plot(columns * width, rows * (height + 0.4))
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_axis_off()
    return figure, panels


def draw(axes: Axes, picture: Tensor, title: str) -> None:
    """Show a uint8 picture [1 or 3, H, W] on the axes."""
    axes.imshow(picture.expand(3, -1, -1).permute(1, 2, 0).cpu().numpy())
    axes.set_title(title, fontsize=10, parse_math=False)
