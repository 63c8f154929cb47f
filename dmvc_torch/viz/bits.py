"""Where a picture's bits went."""

from matplotlib.figure import Figure

from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.errors import DmvcError
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.viz.figures import draw, panels_for


def plot_bits(result: DecodeResult) -> Figure:
    """Draw the decoded picture, and beside it each block's share of the received bits.

    Args:
        result: From `decode`.

    Returns:
        A matplotlib figure.

    Raises:
        DmvcError: If the codec reports no bits per block.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import viz
        >>> viz.plot_bits(dmvc_torch.decode("right.dmvc", ["left.png"])).savefig("bits.png")
    """
    if result.block_bits is None:
        raise DmvcError("only the codecs pyramid, progressive and em have bits per block")
    figure, (left, right) = panels_for(result.image, 2)
    draw(left, result.image, f"{len(result.received)} bytes")
    (rows, columns), (_, height, width) = result.block_bits.shape, result.image.shape
    shown = right.imshow(
        result.block_bits.cpu().numpy(), cmap="magma", vmin=0, extent=(0, columns * BLOCK, rows * BLOCK, 0)
    )
    right.set(xlim=(0, width), ylim=(height, 0))
    right.set_title("bits per block, estimated", fontsize=10)
    figure.colorbar(shown, shrink=0.8)
    return figure
