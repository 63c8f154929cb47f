"""The quadtree and its vectors, in Z order. Written once, for writing and for reading."""

import numpy as np
import torch

from dmvc_torch.codecs.joint.window import MOST_SHIFT
from dmvc_torch.errors import damaged
from dmvc_torch.mrf.quadtree import CELL, QUARTERS, SIDES, Quadtree
from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.transform.dct import BLOCK, blocks_along

_ROOT = SIDES[0] // CELL
_PREDICTED, _OTHER, _DIFFERENT, _INTRA = range(4)  # the modes of a leaf
Leaf = tuple[int, int, int, bool]  # its side in cells, x and y in quarters, and whether it is intra


def code_tree(
    coder: RangeCoder, tree: Quadtree | None, size: tuple[int, int], device: torch.device | None = None
) -> Quadtree:
    """Returns the tree as a decoder has it. size: the picture's height and width.

    There an intra leaf has its predicted vector, and what lies outside the picture repeats its border.
    """
    rows, columns = (2 * blocks_along(each) for each in size)
    given = None
    if tree is not None:
        given = torch.stack([tree.side // CELL, *(QUARTERS * tree.vectors).long(), tree.intra], -1).tolist()
    walk = _Walk(coder, given, rows, columns)
    for top in range(0, rows, _ROOT):
        for left in range(0, columns, _ROOT):
            walk.block(top, left, _ROOT)
    owner = np.pad(np.array(walk.owner), ((0, -rows % _ROOT), (0, -columns % _ROOT)), "edge")
    leaves = torch.from_numpy(np.array(walk.leaves, np.int64)[owner]).movedim(-1, 0).contiguous().to(device)
    return Quadtree(CELL * leaves[0], leaves[1:3] / QUARTERS, leaves[3].bool())


class _Walk:
    def __init__(self, coder: RangeCoder, given: list[list[Leaf]] | None, rows: int, columns: int) -> None:
        self._coder, self._given, self._rows, self._columns = coder, given, rows, columns
        self.leaves: list[Leaf] = [(_ROOT, 0, 0, False)]  # the first stands in for what is outside
        self.owner = [[0] * columns for _ in range(rows)]

    def block(self, top: int, left: int, side: int) -> None:
        if top >= self._rows or left >= self._columns:
            return
        given, owner = self._given and self._given[top][left], self.owner
        before = self.leaves[owner[top][left - 1] if left else owner[top - 1][left] if top else 0]
        above = self.leaves[owner[top - 1][left]] if top else before
        context = "split", side, (before[0] < side) + (above[0] < side)
        if side > 1 and self._coder.symbol(int(given[0] < side) if given else None, 2, context, (2, 2)):
            half = side // 2
            for down, across in ((0, 0), (0, half), (half, 0), (half, half)):
                self.block(top + down, left + across, half)
            return
        corner = self.leaves[owner[top - 1][left - 1]] if top and left else before
        self.leaves.append(self._leaf(given or None, side, before, above, corner))
        for row in owner[top : top + side]:
            row[left : left + side] = [len(self.leaves) - 1] * min(side, self._columns - left)

    def _leaf(self, given: Leaf | None, side: int, before: Leaf, above: Leaf, corner: Leaf) -> Leaf:
        """DPCM, from the neighbour along which the field seems to run. The other one has a short code too."""

        def distance(first: Leaf, second: Leaf) -> int:
            return abs(first[1] - second[1]) + abs(first[2] - second[2])

        near, far = (above, before) if distance(before, corner) < distance(above, corner) else (before, above)
        if near[3] and not far[3]:
            near, far = far, near
        apart, mode = min(distance(near, far).bit_length(), 4), None
        if given and given[3]:
            mode = _INTRA
        elif given and not distance(given, near):
            mode = _PREDICTED
        elif given:
            mode = _DIFFERENT if distance(given, far) else _OTHER
        context = "mode", side == 1, min(side, 4) if not apart else 0, apart > 0, near[3] + far[3]
        mode = self._coder.symbol(mode, 3 + (side * CELL >= BLOCK), context, (4, 1 + 3 * (apart > 0), 6))
        _, x, y, _ = far if mode == _OTHER else near
        if mode == _DIFFERENT:
            across = self._coder.signed(given[1] - x if given else None, ("x", (apart + 1) // 2))
            x, y = x + across, y + self._coder.signed(given[2] - y if given else None, ("y", across != 0))
            if max(abs(x), abs(y)) > QUARTERS * MOST_SHIFT:
                raise damaged("a vector is longer than any search")
        return side, x, y, mode == _INTRA
