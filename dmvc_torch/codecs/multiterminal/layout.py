"""A picture's macroblocks as grids of 4x4 blocks, and which of their values form each word."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.codecs.multiterminal.h264.syntax import INTRA_16X16, LUMA_PLACES, QUARTERS, SKIPPED, Macroblock, Picture
from dmvc_torch.codecs.multiterminal.h264.vectors import NONE, Partition, partitions_of
from dmvc_torch.codecs.multiterminal.residual_prior import INTRA

# Words follow each other so that the decoded ones sharpen the next: vectors by their number, indices by their band.
VECTOR_STAGES = ((0, 4), (2, 4), (1, 2))  # first and stride
RESIDUAL_STAGES = (slice(0, 1), slice(1, 3), slice(3, 6), slice(6, 10), slice(10, 16))
_MOST_VECTORS, _MOST_BLOCKS = 1024, 8192  # in one word

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Layout:
    """All that is known of a picture without its vectors and its residual. Grids are [rows, columns] of blocks."""

    partitions: list[Partition]
    sent: Numbers  # the partitions that are not skipped
    owner: Numbers  # each block's partition, or NONE
    kind: Numbers  # its macroblock's place in the prior's CLASSES
    qp: Numbers
    coded: NDArray[np.bool_]  # whether it is an inter block that the pattern gives a residual

    @classmethod
    def of(cls, picture: Picture) -> "Layout":
        shape, partitions, described = (picture.geometry.rows, picture.geometry.columns), partitions_of(picture), []
        for piece in picture.slices:
            qp = piece.qp
            for each in piece.macroblocks:
                qp = (qp + each.qp_change) % 52
                described.append((_class_of(each), qp, 0 if each.is_intra else each.pattern))
        kinds, qps, patterns = np.array(described).T.reshape(3, *shape).repeat(4, 1).repeat(4, 2)
        owner = np.full(kinds.shape, NONE)
        for number, part in enumerate(partitions):
            owner[part.y : part.y + part.height, part.x : part.x + part.width] = number
        quarter = np.tile(np.array([[0, 1], [2, 3]]).repeat(2, 0).repeat(2, 1), shape)
        sent = np.flatnonzero([not part.skipped for part in partitions])
        return cls(partitions, sent, owner, kinds, qps, patterns >> quarter & 1 > 0)

    def vector_words(self) -> list[list[Numbers]]:
        """List the partitions of each word, by stage."""
        return [_split(self.sent[first::stride], _MOST_VECTORS) for first, stride in VECTOR_STAGES]

    def residual_words(self) -> list[Numbers]:
        """The blocks of each word of a stage, as places in the flattened grid."""
        return _split(np.flatnonzero(self.coded), _MOST_BLOCKS)


def luma_indices(picture: Picture) -> NDArray[np.int16]:
    """[16, rows, columns]. The separate DCs of intra 16x16 macroblocks are left out."""
    geometry = picture.geometry
    indices = np.zeros((4 * geometry.rows, 4 * geometry.columns, 16), np.int16)
    for number, macroblock in enumerate(picture.macroblocks):
        row, column = divmod(number, geometry.columns)
        for block, values in macroblock.blocks.items():
            if block < len(LUMA_PLACES):
                x, y = LUMA_PLACES[block]
                indices[4 * row + y, 4 * column + x, int(macroblock.kind >= INTRA_16X16) :] = values
    return np.ascontiguousarray(indices.transpose(2, 0, 1))


def set_inter_indices(picture: Picture, layout: Layout, indices: NDArray[np.int16]) -> None:
    macroblocks, columns = picture.macroblocks, picture.geometry.columns
    ys, xs = layout.coded.nonzero()
    for y, x, values in zip(ys.tolist(), xs.tolist(), indices[:, ys, xs].T.tolist(), strict=True):
        blocks, number = macroblocks[y // 4 * columns + x // 4].blocks, LUMA_PLACES.index((x % 4, y % 4))
        blocks[number] = values
        if not any(values):
            del blocks[number]


def _class_of(macroblock: Macroblock) -> int:
    if macroblock.is_intra:
        return INTRA
    return 0 if macroblock.kind == SKIPPED else 1 + (macroblock.kind > 0) + (macroblock.kind >= QUARTERS)


def _split(numbers: Numbers, most: int) -> list[Numbers]:
    return np.array_split(numbers, -(-len(numbers) // most)) if len(numbers) else []
