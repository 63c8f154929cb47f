"""What encoder and decoder both form from the reference and the tree. All of it is exact on any machine."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.mrf.compensation import Samples
from dmvc_torch.mrf.quadtree import CELL, Quadtree, doubled, summed
from dmvc_torch.transform.colour import MID_GREY, to_planes
from dmvc_torch.transform.dct import BLOCK, blocks_along
from dmvc_torch.transform.quantiser import flat_step

GAIN_UNIT = 128
_MOST_TEXTURE = 255


@dataclass(frozen=True)
class Tone:
    """Takes a plane of the reference to the target's exposure, around mid-grey."""

    gain: int = GAIN_UNIT
    offset: int = 0  # in grey levels

    def __call__(self, plane: Tensor) -> Tensor:
        scaled = ((plane.int() - MID_GREY) * self.gain + GAIN_UNIT // 2) // GAIN_UNIT
        return (scaled + MID_GREY + self.offset).clamp_(0, 255).byte()


@dataclass(frozen=True)
class Prediction:
    """Of luma, or of both planes of chroma."""

    pixels: Tensor  # int16 [planes, H, W] up to whole blocks, less mid-grey; 0 in intra blocks
    intra: Tensor  # bool [planes, rows, columns]

    def texture(self, quality: int) -> np.ndarray:
        """How much each block varies, against the quantiser's step: int64 [planes, rows, columns]."""
        blocks = self.pixels.unflatten(1, (-1, BLOCK)).unflatten(3, (-1, BLOCK))
        down, across = (blocks.diff(dim=dim).abs_().sum(2, dtype=torch.int16).sum(3) for dim in (2, 4))
        return np.minimum((down + across).cpu().numpy() * int(2048 / flat_step(quality)) >> 13, _MOST_TEXTURE)


def as_samples(picture: Tensor) -> list[Tensor]:
    """A uint8 picture's luma [1, H, W] and any chroma [2, H / 2, W / 2], as uint8."""
    return [rounded(each + MID_GREY) for each in to_planes(picture.double())]


def rounded(values: Tensor) -> Tensor:
    """float64 to uint8. Values often lie at a half, where rounding noise must not decide."""
    return (values + 0.500001).floor_().clamp_(0, 255).byte()


def predict(reference: list[Tensor], tones: list[Tone], tree: Quadtree, overlap: bool) -> list[Prediction]:
    """reference: `as_samples`. tones: one for each of its planes."""
    predictions, remaining = [], iter(tones)
    for component, planes in enumerate(reference):
        side, (rows, columns) = CELL >> component, map(blocks_along, planes.shape[1:])
        cells = BLOCK // side
        intra = (summed(tree.intra, cells) == cells**2)[:rows, :columns]
        seen = torch.stack([Samples(next(remaining)(each)).predict(tree, overlap, side) for each in planes])
        pixels = (seen[:, : BLOCK * rows, : BLOCK * columns] - MID_GREY) * ~doubled(intra, BLOCK)
        predictions.append(Prediction(pixels, intra.expand(len(planes), -1, -1)))
    return predictions


def checksum(arrays: Iterable[np.ndarray]) -> int:
    """CRC-32 over predictions and indices, as little-endian 16-bit integers."""
    value = 0
    for each in arrays:
        value = zlib.crc32(each.astype("<i2").tobytes(), value)
    return value
