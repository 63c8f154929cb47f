"""A caller's pictures, streams and devices, checked and brought into one form."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import from_array, from_pillow
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.stream import Header, Stream

Picture = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor
Prior = nn.Module | str | os.PathLike[str]
PoseSource = Pose | str | Sequence[float] | np.ndarray | Tensor
DictionarySource = Dictionary | str | os.PathLike[str]


@dataclass(frozen=True)
class PictureInput:
    """A picture to encode."""

    pixels: Tensor  # uint8 [1 or 3, H, W]
    header: Header  # of its stream; the encoder fills in the index check
    name: str  # for messages


@dataclass(frozen=True)
class StreamInput:
    """A picture's stream to decode."""

    stream: Stream
    references: list[object]  # as the caller gave them
    device: torch.device


def as_picture(picture: object, name: str) -> Tensor:
    """Convert a caller's picture to uint8 [1 or 3, H, W]. A tensor stays on its device."""
    if isinstance(picture, Tensor):
        if picture.dtype == torch.uint8 and picture.dim() == 3 and len(picture) in (1, 3):
            require_size(picture.shape[2], picture.shape[1], name)
            return picture
        array = (picture.float() if picture.dtype == torch.bfloat16 else picture).numpy(force=True)
        return torch.tensor(from_array(array, name, channels_first=True)).to(picture.device)
    if isinstance(picture, str | os.PathLike):
        pixels = read_picture(picture)
    elif isinstance(picture, Image.Image):
        pixels = from_pillow(picture, name)
    elif isinstance(picture, np.ndarray):
        pixels = from_array(picture, name, channels_first=False)
    else:
        raise DmvcError(f"{name} is a {type(picture).__name__}; pass a path, a PIL image, a numpy array or a tensor")
    return torch.from_numpy(np.array(pixels, order="C"))


def as_list(given: Any, batch_dimensions: int = 4) -> list[object]:
    """Make a list of several pictures or clips, a batch with so many dimensions, a single one, or None."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) or getattr(given, "ndim", 0) == batch_dimensions else [given]


def picture_name(picture: object, otherwise: str) -> str:
    return str(picture) if isinstance(picture, str | os.PathLike) else otherwise
