"""Pictures of disparities, motion and their posteriors."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.results import DecodedFrame, DecodeResult, Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.mrf.fields import Disparity, Motion
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.transform.resampling import repeated
from dmvc_torch.viz.figures import Plot, draw, panels_for

_UNMATCHED_BELOW = 0.1  # the share of a block that the references must hold together for it to get a colour
_ARROWS = 20  # along the longer side


def disparity_picture(result: DecodeResult | Disparity) -> Tensor:
    """Colour disparities from blue for the smallest to red for the largest. Unmatched blocks are black.

    Args:
        result: From `decode`, for each block's shift along the baseline; or from `estimate_disparity`, per pixel.

    Returns:
        uint8 on the CPU: [3, H, references * W] for a decode, and else [..., 3, H, W].

    Raises:
        DmvcError: If the picture was decoded without references.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.disparity_picture(dmvc_torch.decode("right.dmvc", ["left.png"])).shape
        torch.Size([3, 24, 32])
    """
    if isinstance(result, Disparity):
        values = result.disparity.detach().cpu()
        return coloured(values, values)
    return torch.cat([coloured(values, sample) for values, sample in _by_reference(result)], dim=2)


def plot_disparity(result: DecodeResult | Disparity) -> Figure:
    """Draw disparities with their scale in pixels: a panel for each reference, or for each pair of a batch.

    Args:
        result: From `decode` or `estimate_disparity`.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If the picture was decoded without references.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.plot_disparity(dmvc_torch.estimate_disparity("left.png", "right.png")).savefig("disparity.png")
    """
    if isinstance(result, Disparity):
        values = result.disparity.detach().cpu().reshape(-1, *result.disparity.shape[-2:])
        scaled = [(each, each) for each in values]
    else:
        scaled = _by_reference(result)
    figure, panels = panels_for(scaled[0][0], len(scaled))
    for axes, (values, sample) in zip(panels, scaled, strict=True):
        low, high = _ends(sample)
        shown = axes.imshow(values.numpy(), cmap=colormaps["turbo"].with_extremes(bad="black"), vmin=low, vmax=high)
        figure.colorbar(shown, shrink=0.8, label="disparity in pixels")
    return figure


def _by_reference(result: DecodeResult) -> list[tuple[Tensor, Tensor]]:
    """Each pixel's shift along the baseline, or NaN where no reference matches; and those of the matched blocks."""
    if not len(result.disparity):
        raise DmvcError("a picture decoded without references has no disparities")
    _, height, width = result.image.shape
    matched = result.share.sum(0).cpu() >= _UNMATCHED_BELOW
    return [
        (repeated(size.where(matched, math.nan), BLOCK)[:height, :width], size[matched] if matched.any() else size)
        for size in map(along_baseline, result.disparity.cpu())
    ]


def motion_picture(motion: Motion | DecodedFrame) -> Tensor:
    """Colour a flow as Middlebury does: the hue is the direction, with red for right, and white is at rest.

    Args:
        motion: From `estimate_motion`, or a frame that `decode_clip` passed to `on_frame`.

    Returns:
        uint8 [..., 3, H, W], on the CPU.

    Raises:
        DmvcError: If the frame has no motion, as a key frame has not.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.motion_picture(dmvc_torch.estimate_motion("left.png", "right.png")).shape
        torch.Size([3, 24, 32])
    """
    from torchvision.utils import flow_to_image  # which takes a second to import

    flow = _flow_of(motion).float()
    speed = flow.norm(dim=-3, keepdim=True)
    scaled = (flow / speed.clamp(min=max(_ends(speed)[1], 1))).reshape(-1, *flow.shape[-3:])
    fastest = functional.pad(scaled, (0, 1), value=math.sqrt(0.5))  # torchvision scales by the longest vector
    return flow_to_image(fastest)[..., :-1].reshape(*flow.shape[:-3], 3, *flow.shape[-2:])


def plot_motion(motion: Motion | DecodedFrame) -> Figure:
    """Draw `motion_picture` with arrows of the true length. A frame's arrows point into its earlier reference.

    Args:
        motion: From `estimate_motion`, or a frame that `decode_clip` passed to `on_frame`.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If the frame has no motion, as a key frame has not.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.plot_motion(dmvc_torch.estimate_motion("left.png", "right.png")).savefig("motion.png")
    """
    flows, pictures = (each.reshape(-1, *each.shape[-3:]) for each in (_flow_of(motion), motion_picture(motion)))
    figure, panels = panels_for(flows, len(flows))
    stride = max(BLOCK, max(flows.shape[-2:]) // _ARROWS)
    every = slice(min(stride, *flows.shape[-2:]) // 2, None, stride)
    for axes, flow, picture in zip(panels, flows, pictures, strict=True):
        draw(axes, picture, "motion")
        y, x = (np.arange(size)[every] for size in flow.shape[1:])
        axes.quiver(x, y, *flow[:, every, every].numpy(), angles="xy", scale_units="xy", scale=1)
    return figure


def _flow_of(motion: Motion | DecodedFrame) -> Tensor:
    if isinstance(motion, Motion):
        return motion.flow.detach().cpu()
    if motion.motion is None:
        raise DmvcError(f"frame {motion.number} has no motion, since it is a key frame or one of multiterminal")
    height, width = motion.planes[0].shape[1:]
    return repeated(motion.motion.cpu(), BLOCK)[:, :height, :width]


def along_baseline(shifts: Tensor) -> Tensor:
    """Take the larger component of shifts [2, rows, columns], with the sign that makes most of it positive."""
    along = shifts[shifts.abs().sum((1, 2)).argmax()]
    return along if along.sum() >= 0 else -along  # not abs: converging cameras have shifts of both signs


def coloured(values: Tensor, sample: Tensor) -> Tensor:
    low, high = _ends(sample)
    colours = torch.tensor(colormaps["turbo"](((values - low) / (high - low + 1e-6)).numpy(), bytes=True))
    return colours[..., :3].movedim(-1, -3)


def _ends(values: Tensor) -> list[float]:
    """Find the range of the values without their outliers."""
    return list(np.quantile(values.numpy(), [0.01, 0.99]).tolist())


def plot_posteriors(steps: Sequence[Step], row: int, reference: int = 0) -> Figure:
    """Draw a column for each step: the likeliest shifts, and below them the posterior along a row of blocks.

    Args:
        steps: Some of those that `decode` passed to `on_step`, for a stream of `em` or `progressive`.
        row: The row of blocks.
        reference: The index of the reference.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If the steps have no posterior for that reference.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> steps = []
        >>> result = dmvc_torch.decode(dmvc_torch.encode("right.png", "em"), ["left.png"], on_step=steps.append)
        >>> viz.plot_posteriors(steps[:3], row=1).savefig("posteriors.png")
    """
    if not steps or any(len(step.matches) <= reference for step in steps):
        raise DmvcError(f"these steps have no posterior for reference {reference}: only em and progressive keep one")
    figure = Plot(2.9 * len(steps), 4.4)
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
