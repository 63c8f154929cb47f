"""What the decoder learned about the scene."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from torch import Tensor

from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.mrf.fields import Disparity, Motion
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.transform.resampling import repeated

_UNMATCHED_BELOW = 0.1  # the share of a block that the references must hold together for it to get a colour


def disparity_picture(result: DecodeResult | Disparity) -> Tensor:
    """uint8 [3, H, references * W], on the CPU: for each reference, each block's shift along the baseline.

    Blue is the smallest and red the largest. Blocks that match no reference are black.
    Of a `Disparity`, it shows each pixel's: [..., 3, H, W].
    """
    if isinstance(result, Disparity):
        values = result.disparity.detach().cpu()
        return coloured(values, values)
    if not len(result.disparity):
        raise DmvcError("a picture decoded without references has no disparities")
    _, height, width = result.image.shape
    matched = result.share.sum(0).cpu() >= _UNMATCHED_BELOW
    panels = []
    for shifts in result.disparity.cpu():
        size = along_baseline(shifts)
        blocks = coloured(size, size[matched] if matched.any() else size) * matched
        panels.append(repeated(blocks, BLOCK)[:, :height, :width])
    return torch.cat(panels, dim=2)


def motion_picture(motion: Motion) -> Tensor:
    """uint8 [..., 3, H, W], on the CPU. The hue is the direction, red for right, and white is at rest."""
    x, y = motion.flow.detach().cpu().unbind(-3)
    speed = torch.hypot(x, y)
    saturation = (speed / max(_ends(speed)[1], 1)).clamp(max=1)
    hsv = torch.stack([torch.atan2(y, x) / math.tau % 1, saturation, torch.ones_like(x)], -1)
    return torch.from_numpy(255 * hsv_to_rgb(hsv.numpy())).round().byte().movedim(-1, -3)


def along_baseline(shifts: Tensor) -> Tensor:
    """Of shifts [2, rows, columns], the larger component, with the sign that most of it has."""
    along = shifts[shifts.abs().sum((1, 2)).argmax()]
    return along if along.sum() >= 0 else -along  # not abs: converging cameras have shifts of both signs


def coloured(values: Tensor, sample: Tensor) -> Tensor:
    low, high = _ends(sample)
    colours = torch.tensor(colormaps["turbo"](((values - low) / (high - low + 1e-6)).numpy(), bytes=True))
    return colours[..., :3].movedim(-1, -3)


def _ends(values: Tensor) -> list[float]:
    """Without the outliers."""
    return list(np.quantile(values.numpy(), [0.01, 0.99]).tolist())


def plot_posteriors(steps: Sequence[Step], row: int, reference: int = 0) -> Figure:
    """One column per step: the most probable shifts above, and the whole posterior along one row of blocks below."""
    figure = Figure(figsize=(2.9 * len(steps), 4.4), layout="constrained")
    last = steps[-1].matches[reference]
    axis = 0 if last.window.shape[0] == 1 else 1
    low, high = last.window.shifts(last.posterior)[[0, -1], axis].tolist()
    axes = figure.subplots(2, len(steps), squeeze=False)
    for step, above, below in zip(steps, *axes, strict=True):
        match = step.matches[reference]
        above.imshow(match.most_probable()[axis].numpy(force=True), cmap="turbo", vmin=low, vmax=high)
        above.axhline(row, color="white", linewidth=1)
        above.set(title=step.stage, xticks=[], yticks=[])
        first, final = match.window.shifts(match.posterior)[[0, -1], axis].tolist()
        extent = (-0.5, match.posterior.shape[2] - 0.5, first, final)
        density = match.posterior[:, row].cpu() * match.window.fineness
        below.imshow(density.sqrt().numpy(), cmap="magma", origin="lower", extent=extent, aspect="auto", vmin=0, vmax=1)
        below.set(ylim=(low, high), xlabel="block")
    axes[1, 0].set_ylabel("shift in pixels")
    return figure
