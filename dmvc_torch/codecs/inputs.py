"""A caller's pictures, streams and devices, checked and brought into one form."""

import os
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.limits import require_size
from dmvc_torch.formats.pictures import from_array, from_pillow, read_picture
from dmvc_torch.formats.stream import FINGERPRINT_BITS, Stream
from dmvc_torch.transform.colour import to_grey

Picture = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor


@dataclass(frozen=True)
class Inputs:
    """What a decoder model is built from."""

    stream: Stream
    references: list[Tensor]  # uint8, with the stream's size and channels, in the order of its fingerprints
    options: DecodeOptions
    device: torch.device
    prior: object = None


def as_picture(picture: object, name: str) -> Tensor:
    """uint8 [1 or 3, H, W]. A tensor stays on its device."""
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


def as_reference(picture: object, name: str, shape: Sequence[int], device: torch.device) -> Tensor:
    """As `as_picture`, for a target of the shape [channels, H, W]."""
    pixels = as_picture(picture, name).to(device)
    require_coded_size(pixels.shape, shape, name)
    return pixels.expand(3, -1, -1) if shape[0] == 3 else to_grey(pixels)


def require_coded_size(found: Sequence[int], coded: Sequence[int], name: str) -> None:
    """Both are shapes [channels, H, W]."""
    if tuple(found[1:]) != tuple(coded[1:]):
        raise DmvcError(f"{name} has the size {found[2]}x{found[1]}, not the coded {coded[2]}x{coded[1]}")


def as_references(pictures: Sequence[object], shape: Sequence[int], device: torch.device) -> list[Tensor]:
    return [as_reference(each, reference_name(each, number), shape, device) for number, each in enumerate(pictures)]


def as_list(given: Any, batch_dimensions: int = 4) -> list[object]:
    """Several pictures or clips, a batch of them with so many dimensions, a single one, or None."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) or getattr(given, "ndim", 0) == batch_dimensions else [given]


def as_count(value: object, name: str, most: int) -> int:
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise DmvcError(f"{name} must be a whole number from 1 to {most}, not {value!r}")
    return int(value)


def as_quality(quality: object) -> int:
    return as_count(quality, "the quality", 100)


def as_device(device: str | torch.device | None, pictures: Sequence[object]) -> torch.device:
    """The device named, or else that of the first tensor among the pictures, or else the CPU."""
    if device is None:
        return next((picture.device for picture in pictures if isinstance(picture, Tensor)), torch.device("cpu"))
    try:
        torch.zeros(1, device=device).item()
    except Exception as error:  # torch raises several kinds, depending on the backend
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise DmvcError(f"the device {device} is not available: {reason}") from None
    return torch.device(device)


def require_float64(device: torch.device, user: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        raise DmvcError(f"{user} needs float64, which the device {device} does not have") from None


def picture_name(picture: object, otherwise: str) -> str:
    return str(picture) if isinstance(picture, str | os.PathLike) else otherwise


def reference_name(picture: object, number: int) -> str:
    return f"the reference {picture}" if isinstance(picture, str | os.PathLike) else f"reference {number + 1}"


def only_reference(references: list[object], user: str) -> tuple[object, str]:
    """The joint codec's reference, and its name."""
    if len(references) != 1:
        raise DmvcError(f"the joint {user} needs one reference (--ref), but {len(references)} given")
    return references[0], reference_name(references[0], 0)


def fingerprint(planes: Iterable[np.ndarray]) -> int:
    """Of a picture's or some frames' bytes, one array after the other."""
    value = 0
    for plane in planes:
        value = zlib.crc32(plane.tobytes(), value)
    return value % 2**FINGERPRINT_BITS


def received_order(fingerprints: list[int], expected: Sequence[int], names: list[str]) -> list[int]:
    """For each reference that a stream was received with, its place among those given now."""
    if len(fingerprints) != len(expected):
        raise DmvcError(f"the stream was received with {len(expected)} reference(s), but {len(fingerprints)} given")
    open_places = dict(enumerate(expected))
    order = [0] * len(expected)
    for given, (value, name) in enumerate(zip(fingerprints, names, strict=True)):
        place = next((place for place, wanted in open_places.items() if wanted == value), None)
        if place is None:
            raise DmvcError(f"{name} is not a reference that the stream was received with")
        order[place] = given
        del open_places[place]
    return order
