"""Pictures of atoms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from dmvc_torch.sphere.dictionary import ORIENTATIONS, UNIT_ROWS, Dictionary
from dmvc_torch.sphere.energy import Pairs
from dmvc_torch.sphere.grid import rows_of, to_angles
from dmvc_torch.viz.figures import Plot

_VIEW = 20  # pixels of a grid of 128 rows, to each side of an atom
_FINER = 2
_OUTLINE_POINTS = 49


def plot_atoms(dictionaries: Dictionary | Mapping[str, Dictionary]) -> Figure:
    """Draw a row for each dictionary, with one edge of each pair of scales (across, along).

    Args:
        dictionaries: A dictionary, or several by their titles.

    Returns:
        A matplotlib figure.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.plot_atoms(dmvc_torch.load_dictionary()).savefig("atoms.png")
    """
    named = {"": dictionaries} if isinstance(dictionaries, Dictionary) else dictionaries
    columns = max(len(each.scales) for each in named.values())
    figure = Plot(1.3 * columns + 0.4, 1.5 * len(named))
    rows, reach = _FINER * UNIT_ROWS, _FINER * _VIEW
    for axes, (name, dictionary) in zip(
        figure.subplots(len(named), columns, squeeze=False), named.items(), strict=True
    ):
        own = dictionary.detach().to(torch.zeros((), dtype=torch.float32, device="cpu"))
        scales, upright = own.scales, (torch.arange(len(own.scales)) + 0.5) * ORIENTATIONS
        atoms = own.atoms(upright.long() * UNIT_ROWS**2, UNIT_ROWS)
        pictures = replace(atoms, polar=atoms.polar * 0 + math.pi / 2, azimuth=atoms.azimuth * 0).render(rows)
        crops = pictures[:, rows // 2 - reach : rows // 2 + reach, rows - reach : rows + reach]
        for panel, crop, (across, along) in zip(axes, crops, scales.tolist(), strict=False):
            panel.imshow((crop / crop.abs().max()).numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
            panel.set(xticks=[], yticks=[])
            panel.set_title(f"{across:.1f}, {along:.1f}", fontsize=9)
        for panel in axes[len(scales) :]:
            panel.set_axis_off()
        axes[0].set_ylabel(name, fontsize=9, parse_math=False)
    return figure


def plot_pairs(pictures: Tensor | Sequence[Tensor], pairs: Pairs, most: int = 20) -> Figure:
    """Draw two panoramas with their paired edges outlined, each pair in its own colour.

    Args:
        pictures: Two grey views, [2, rows, 2 * rows].
        pairs: From `sphere.stereo_pursuit`, [pairs].
        most: How many of the first pairs to draw.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If a picture is not on the sphere's grid.

    Example:
        >>> import torch
        >>> from dmvc_torch import sphere, viz
        >>> atom, one = sphere.Atoms.of(torch.tensor([1.5]), 0.0, 0.0, 4.0, 2.0), torch.ones(1)
        >>> viz.plot_pairs(atom.render(16).expand(2, -1, -1), sphere.Pairs(atom, atom, one, one)).savefig("pairs.png")
    """
    figure = Plot(9, 2.5)
    shown = ((pairs.first_coefficients != 0) & ~pairs.first.gaussian).nonzero()[:most, 0]
    angle = torch.linspace(0, math.tau, _OUTLINE_POINTS)
    for axes, picture, atoms in zip(figure.subplots(1, 2), pictures, (pairs.first, pairs.second), strict=True):
        rows_of(picture := picture.detach().float().cpu())
        axes.imshow(picture.numpy(), cmap="gray", extent=(-math.pi, math.pi, math.pi, 0))
        outlines = atoms[shown].points(torch.stack([0.7 * angle.cos(), angle.sin()], dim=-1).to(atoms.polar))
        for number, (polar, azimuth) in enumerate(zip(*to_angles(outlines.detach().cpu()), strict=True)):
            azimuth[1:][azimuth.diff().abs() > math.pi] = math.nan  # no line across the seam
            axes.plot(azimuth, polar, color=colormaps["tab20"]((2 * number + number // 10) % 20), linewidth=1.3)
        axes.set(xticks=[], yticks=[])
    return figure
