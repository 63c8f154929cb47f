"""A picture on its way into an encoder. Torch is imported only if the caller or the codec uses it."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.pictures import read_raster
from dmvc_torch.media.pixels import Pixels, Raster, from_array, from_pillow
from dmvc_torch.media.tags import Tags
from dmvc_torch.streams.stream import Header

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class PictureInput:
    """A picture to encode."""

    given: Pixels | Tensor  # uint8 [1 or 3, H, W]
    header: Header  # of its stream; the encoder fills in the index check
    name: str  # for messages

    @property
    def array(self) -> Pixels:
        return as_array(self.given)

    @property
    def pixels(self) -> Tensor:
        return as_tensor(self.given)


def as_pixels(picture: Any, name: str, short_form: bool = False) -> tuple[Pixels | Tensor, Tags]:
    """Convert a caller's picture to uint8 [1 or 3, H, W]: a tensor on its device if it is one, and else an array."""
    if (torch := sys.modules.get("torch")) is None or not isinstance(picture, torch.Tensor):
        return as_raster(picture, name, short_form).coded()
    if picture.dtype == torch.uint8 and picture.dim() == 3 and len(picture) in (1, 3):
        require_size(picture.shape[2], picture.shape[1], name)
        return picture, Tags()
    pixels, tags = as_raster(picture, name, short_form).coded()
    return torch.tensor(pixels).to(picture.device), tags


def as_raster(picture: Any, name: str, short_form: bool = False) -> Raster:
    """short_form: for a stream with such a receipt, whose references were scaled from all of 16 bits."""
    if (torch := sys.modules.get("torch")) is not None and isinstance(picture, torch.Tensor):
        array = (picture.float() if picture.dtype == torch.bfloat16 else picture).numpy(force=True)
        raster = from_array(array, name, channels_first=True)
    elif isinstance(picture, str | os.PathLike):
        raster = read_raster(picture, short_form)
    elif isinstance(picture, Image.Image):
        raster = from_pillow(picture, name, short_form)
    elif isinstance(picture, np.ndarray):
        raster = from_array(picture, name, channels_first=False)
    else:
        raise DmvcError(f"{name} is a {type(picture).__name__}; pass a path, a PIL image, a numpy array or a tensor")
    return replace(raster, bits=raster.bits or 16) if short_form else raster


def as_array(pixels: Pixels | Tensor) -> Pixels:
    return pixels if isinstance(pixels, np.ndarray) else pixels.numpy(force=True)


def as_tensor(pixels: Pixels | Tensor) -> Tensor:
    import torch

    return torch.from_numpy(np.array(pixels, order="C")) if isinstance(pixels, np.ndarray) else pixels


def as_grey(pixels: Pixels | Tensor) -> Pixels | Tensor:
    """Keep only luma, by the integers of `transform.colour.to_grey`."""
    if isinstance(pixels, np.ndarray):
        return pixels if len(pixels) == 1 else np.asarray(Image.fromarray(pixels.transpose(1, 2, 0)).convert("L"))[None]
    from dmvc_torch.transform.colour import to_grey

    return to_grey(pixels)


def picture_name(picture: object, otherwise: str) -> str:
    return str(picture) if isinstance(picture, str | os.PathLike) else otherwise
