"""The joint codec's quadtree."""

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from torch import Tensor

from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.mrf.quadtree import CELL
from dmvc_torch.transform.colour import to_grey
from dmvc_torch.transform.resampling import repeated
from dmvc_torch.viz.disparity import along_baseline, coloured
from dmvc_torch.viz.figures import plot_pictures

_TINT, _SMALL = 0.35, 1024  # a picture with no longer side is drawn at twice its size


def quadtree_picture(result: DecodeResult) -> Tensor:
    """Draw the leaves of a `joint` stream's quadtree over the decoded view.

    Each leaf is tinted by its shift along the baseline, from blue to red, and a white line from its middle shows its
    vector, all scaled alike. Intra leaves stay grey.

    Args:
        result: From `decode`.

    Returns:
        uint8 [3, H, W], or twice that size for a small picture, on the CPU.

    Raises:
        DmvcError: If the stream is of another codec.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> stream = dmvc_torch.encode("right.png", "joint", reference="left.png")
        >>> viz.quadtree_picture(dmvc_torch.decode(stream, ["left.png"])).shape
        torch.Size([3, 48, 64])
    """
    if result.tree is None:
        raise DmvcError("only a picture of the joint codec has a quadtree")
    side, vectors, intra = (each.cpu() for each in (result.tree.side, result.tree.vectors.detach(), result.tree.intra))
    view = to_grey(result.image.cpu()).float()
    (_, height, width), size = view.shape, along_baseline(vectors)
    tint = repeated(torch.cat([coloured(size, size if intra.all() else size[~intra]), _TINT * ~intra[None]]), CELL)
    colours, share = tint[:, :height, :width].split(3)
    zoom = 1 + (max(height, width) <= _SMALL)
    picture = to_pillow(view.lerp(colours, share).byte().numpy()).resize(
        (zoom * width, zoom * height), Image.Resampling.NEAREST
    )
    row, column = (CELL * torch.arange(count) for count in side.shape)
    first = (row[:, None] % side == 0) & (column % side == 0)
    leaves = zoom * torch.cat(
        [CELL * first.nonzero().flip(1), side[first, None], vectors[:, first].T * 7 / (vectors.abs().max() + 1)], 1
    )
    pen = ImageDraw.Draw(picture)
    for (x, y, length, across, down), alone in zip(leaves.tolist(), intra[first].tolist(), strict=True):
        pen.rectangle((x, y, x + length, y + length), outline="black")
        if not alone:
            x, y = x + length / 2, y + length / 2
            pen.line((x, y, x + across, y + down), "white")
            pen.point((x, y), "red")
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1)


def plot_quadtree(result: DecodeResult) -> Figure:
    """Draw `quadtree_picture` as a figure.

    Args:
        result: From `decode`.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If the stream is of another codec than `joint`.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> stream = dmvc_torch.encode("right.png", "joint", reference="left.png")
        >>> viz.plot_quadtree(dmvc_torch.decode(stream, ["left.png"])).savefig("quadtree.png")
    """
    return plot_pictures({f"{len(result.received)} bytes": quadtree_picture(result)})
