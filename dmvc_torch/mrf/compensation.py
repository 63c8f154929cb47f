"""Predicting a picture along a quadtree's vectors, with selective overlap (Woo, Ortega and Iwadate, section 2.3)."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError
from dmvc_torch.mrf.quadtree import CELL, QUARTERS, SIDES, Quadtree
from dmvc_torch.precision import any_float
from dmvc_torch.transform.resampling import read_along, repeated

# Streams depend on all of these. The taps are torch's bicubic ones at each quarter, in 256ths.
_TAPS = ((0, 256, 0, 0), (-27, 225, 67, -9), (-24, 152, 152, -24), (-9, 67, 225, -27))
_MARGIN = CELL + 2  # pixels, beyond which a cell sees only the border's
# The weight of the vector beyond a leaf's edge, in 64ths, by the leaf's side and a pixel's distance from that edge.
# They were found on the training scenes.
_WHOLE = 64
_WINDOWS = {4: (14, 6, 2), 8: (20, 12, 6, 3, 1), 16: (22, 18, 14, 11, 8, 6, 4, 3, 2, 1)}
# Where the two vectors lie more pixels apart than this, the edge is one in depth, and a long window would blur it.
_APART, _SHORT_WINDOW = 1.5, (14, 7, 3, 1)


@any_float
def compensate(reference: Tensor, tree: Quadtree, overlap: bool = True) -> Tensor:
    """Predict a picture from a reference along the vectors of a quadtree.

    Args:
        reference: Float [..., C, H, W].
        tree: The vectors. Those of intra leaves are used too.
        overlap: Whether each leaf of a split block blends in the predictions of its neighbours' vectors.

    Returns:
        The prediction [..., C, H, W], differentiable in the reference and in the vectors.

    Raises:
        DmvcError: If the tree does not cover the picture.

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> tree = mrf.Quadtree(torch.full((8, 8), 32), torch.ones(2, 8, 8), torch.zeros(8, 8, dtype=torch.bool))
        >>> ramp = torch.arange(32.0).expand(1, 32, 32)
        >>> round(float(mrf.compensate(ramp, tree)[0, 5, 5]))
        6
    """
    height, width = reference.shape[-2:]
    if reference.dim() < 3 or tree.side.shape != tuple(
        -(-each // SIDES[0]) * SIDES[0] // CELL for each in (height, width)
    ):
        raise DmvcError(f"a tree of {[*tree.side.shape]} cells is not one for a picture {[*reference.shape]}")
    total = torch.zeros_like(reference)
    for vectors, weight in _terms(tree, overlap, CELL):
        seen = read_along(reference, repeated(vectors.to(reference), CELL)[:, :height, :width], "bicubic")
        total = total + seen * weight[:height, :width] / _WHOLE
    return total


class Samples:
    """A uint8 plane [H, W] at every quarter of a pixel, in integers, so that every machine has the same."""

    def __init__(self, plane: Tensor) -> None:
        def filtered(values: Tensor, dim: int) -> Iterator[Tensor]:
            shifted = [values.narrow(dim, start, values.shape[dim] - 3) for start in range(4)]
            for taps in _TAPS:
                total = shifted[0] * taps[0]
                for tap, each in zip(taps[1:], shifted[1:], strict=True):
                    total.add_(each, alpha=tap)
                yield total

        padded = functional.pad(plane[None], (_MARGIN + 1, _MARGIN + 2) * 2, "replicate")[0].int()
        phases = [
            each.add_(2**15).bitwise_right_shift_(16).clamp_(0, 255).byte()
            for across in filtered(padded, 1)
            for each in filtered(across, 0)
        ]
        self._shape, self._values = phases[0].shape, torch.stack(phases).flatten()

    def cells(self, vectors: Tensor, side: int = CELL) -> Tensor:
        """Sample each cell along vectors [..., 2, rows, columns] in quarter pixels: [..., side**2, rows, columns]."""
        (height, width), (across, down) = self._shape, vectors.unbind(-3)
        row, column, inner = (torch.arange(size, device=vectors.device) for size in (*vectors.shape[-2:], side))
        y = (side * row[:, None] + (down >> 2) + _MARGIN).clamp_(0, height - side)
        x = (side * column + (across >> 2) + _MARGIN).clamp_(0, width - side)
        start = (((across & 3) * QUARTERS + (down & 3)) * height + y) * width + x
        places = start.int().unsqueeze(-3) + (inner[:, None] * width + inner).int().view(-1, 1, 1)
        return self._values.index_select(0, places.flatten()).view(places.shape)

    def predict(self, tree: Quadtree, overlap: bool, side: int = CELL) -> Tensor:
        """As `compensate`, over the whole tree. For a plane of half the size, the cells' side is 2."""
        total = None
        for vectors, weight in _terms(tree, overlap, side):
            quarters = (vectors * (QUARTERS * side / CELL) + 0.5).floor().long()
            seen = functional.pixel_shuffle(self.cells(quarters, side), side)[0] * weight
            total = seen if total is None else total.add_(seen)
        assert total is not None
        return (total + _WHOLE // 2) // _WHOLE


def _terms(tree: Quadtree, overlap: bool, side: int) -> list[tuple[Tensor, Tensor]]:
    """Fields of vectors for the cells, each with its weight at every pixel, int16. A cell has this side."""
    terms, device = [], tree.side.device
    rest = repeated(torch.full_like(tree.side, _WHOLE, dtype=torch.int16), side)
    shapes = [
        _SHORT_WINDOW * (size in _WINDOWS) if short else _WINDOWS.get(size, ())
        for short in (0, 1)
        for size in range(SIDES[0] + 1)
    ]
    table = torch.tensor([[*each, *[0] * (SIDES[0] - len(each))] for each in shapes], dtype=torch.int16, device=device)
    table = table[:, :: CELL // side].reshape(2, len(shapes) // 2, -1, side)
    for dim in (0, 1) if overlap else ():
        count, cells = tree.side.shape[dim], tree.side // CELL
        place = torch.arange(count, device=device).unsqueeze(1 - dim)
        for distance, direction in ((place % cells, -1), (cells - 1 - place % cells, 1)):
            beyond = (place + direction * (distance + 1)).clamp(0, count - 1)
            vectors = tree.vectors.gather(dim + 1, beyond.expand(2, -1, -1))
            short = (vectors - tree.vectors).abs().sum(0) > _APART
            weight = table[short.long(), tree.side, distance] * ~tree.intra.gather(dim, beyond)[..., None]
            weight = (weight.flip(-1) if direction > 0 else weight).movedim(-1, dim + 1).flatten(dim, dim + 1)
            terms.append((vectors, weight.repeat_interleave(side, 1 - dim)))
            rest = rest - terms[-1][1]
    return [(tree.vectors, rest), *terms]
