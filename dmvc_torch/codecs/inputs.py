"""A caller's pictures, streams and devices, checked and brought into one form."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from dmvc_torch.codecs.camera_inputs import as_pixels, as_tensor
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.stream import Stream

Picture = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor
Prior = nn.Module | str | os.PathLike[str]
PoseSource = Pose | str | Sequence[float] | np.ndarray | Tensor
DictionarySource = Dictionary | str | os.PathLike[str]


@dataclass(frozen=True)
class StreamInput:
    """A picture's stream to decode."""

    stream: Stream
    references: list[object]  # as the caller gave them
    device: torch.device


def as_picture(picture: object, name: str, short_form: bool = False) -> Tensor:
    """Convert a caller's picture to uint8 [1 or 3, H, W]. A tensor stays on its device."""
    return as_tensor(as_pixels(picture, name, short_form)[0])


def as_list(given: Any, batch_dimensions: int = 4) -> list[object]:
    """Make a list of several pictures or clips, a batch with so many dimensions, a single one, or None."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) or getattr(given, "ndim", 0) == batch_dimensions else [given]
