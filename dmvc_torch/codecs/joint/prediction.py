"""What encoder and decoder both form from the reference and the tree. All of it is exact on any machine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.joint.tone import Tone
from dmvc_torch.codecs.references import as_reference, reference_name
from dmvc_torch.devices import require_float64
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.binarisation import check_indices
from dmvc_torch.mrf.compensation import Samples
from dmvc_torch.mrf.quadtree import CELL, Quadtree
from dmvc_torch.transform.colour import MID_GREY, to_planes
from dmvc_torch.transform.dct import BLOCK, blocks_along
from dmvc_torch.transform.quantiser import flat_step
from dmvc_torch.transform.resampling import repeated, summed

_CHROMA_STEP = 0.75  # of luma's
_MOST_TEXTURE = 255


@dataclass(frozen=True)
class Prediction:
    """The prediction of luma, or of both planes of chroma."""

    pixels: Tensor  # int16 [planes, H, W] up to whole blocks, less mid-grey; 0 in intra blocks
    intra: Tensor  # bool [planes, rows, columns]
    step: float  # of the residual's quantiser

    def hints(self) -> tuple[np.ndarray, np.ndarray]:
        """Compute the contexts for `code_indices`: each block's texture in steps, and whether it is intra."""
        blocks = self.pixels.unflatten(1, (-1, BLOCK)).unflatten(3, (-1, BLOCK))
        down, across = (blocks.diff(dim=dim).abs_().sum(2, dtype=torch.int16).sum(3) for dim in (2, 4))
        texture = (down + across).cpu().numpy() * int(2048 / self.step) >> 13
        return np.minimum(texture, _MOST_TEXTURE), self.intra.cpu().numpy()


def as_samples(picture: Tensor) -> list[Tensor]:
    """A uint8 picture's luma [1, H, W] and any chroma [2, H / 2, W / 2], as uint8."""
    return [rounded(each + MID_GREY) for each in to_planes(picture.double())]


def rounded(values: Tensor) -> Tensor:
    """float64 to uint8. Values often lie at a half, where rounding noise must not decide."""
    return (values + 0.500001).floor_().clamp_(0, 255).byte()


def predict(
    reference: list[Tensor], tones: list[Tone], tree: Quadtree, overlap: bool, quality: int
) -> list[Prediction]:
    """Predict each component from the reference's samples (`as_samples`), with a tone for each plane."""
    predictions, remaining = [], iter(tones)
    for component, planes in enumerate(reference):
        side, (rows, columns) = CELL >> component, map(blocks_along, planes.shape[1:])
        cells = BLOCK // side
        intra = (summed(tree.intra, cells) == cells**2)[:rows, :columns]
        seen = torch.stack([Samples(next(remaining)(each)).predict(tree, overlap, side) for each in planes])
        pixels = (seen[:, : BLOCK * rows, : BLOCK * columns] - MID_GREY) * ~repeated(intra, BLOCK)
        predictions.append(
            Prediction(pixels, intra.expand(len(planes), -1, -1), flat_step(quality) * _CHROMA_STEP**component)
        )
    return predictions


def checksum(predictions: list[Prediction], indices: list[np.ndarray]) -> int:
    """CRC-32 over each component's prediction and indices, as for the other codecs' indices."""
    value = 0
    for prediction, own in zip(predictions, indices, strict=True):
        value = check_indices(own, check_indices(prediction.pixels.cpu().numpy(), value))
    return value


def only_reference(given: list[object], user: str, shape: Sequence[int], device: torch.device) -> tuple[Tensor, str]:
    """Read the one reference that the encoder or the decoder (the user) needs. Returns it with its name."""
    if len(given) != 1:
        raise DmvcError(f"the joint {user} needs one reference (--ref), but {len(given)} given")
    require_float64(device, "the joint codec")
    return as_reference(given[0], name := reference_name(given[0], 0), shape, device), name
