"""A caller's pictures, streams and devices, checked and brought into one form."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import FINGERPRINT_BITS, Stream, read_stream, unpack
from dmvc_torch.formats.limits import require_size
from dmvc_torch.formats.pictures import from_array, from_pillow, read_picture
from dmvc_torch.transform.colour import to_grey

Picture = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor
StreamSource = bytes | bytearray | memoryview | str | os.PathLike[str]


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
    pixels, (channels, height, width) = as_picture(picture, name).to(device), shape
    if pixels.shape[1:] != (height, width):
        raise DmvcError(f"{name} has the size {pixels.shape[2]}x{pixels.shape[1]}, not the coded {width}x{height}")
    return pixels.expand(3, -1, -1) if channels == 3 else to_grey(pixels)


def as_references(pictures: Sequence[object], shape: Sequence[int], device: torch.device) -> list[Tensor]:
    return [as_reference(each, reference_name(each, number), shape, device) for number, each in enumerate(pictures)]


def as_list(pictures: Any) -> list[object]:
    """Several pictures, a batch of them, a single one, or None."""
    if pictures is None:
        return []
    return list(pictures) if isinstance(pictures, list | tuple) or getattr(pictures, "ndim", 0) == 4 else [pictures]


def as_quality(quality: object) -> int:
    if not isinstance(quality, Integral) or not 1 <= int(quality) <= 100:
        raise DmvcError(f"the quality must be a whole number from 1 to 100, not {quality!r}")
    return int(quality)


def as_source(source: StreamSource) -> Path | bytes:
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    if not isinstance(source, str | os.PathLike):
        raise DmvcError(f"the stream is a {type(source).__name__}; pass bytes or a path")
    return Path(source)


def as_stream(source: StreamSource) -> Stream:
    found = as_source(source)
    return unpack(found) if isinstance(found, bytes) else read_stream(found)[0]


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


def fingerprint(reference: Tensor) -> int:
    return zlib.crc32(reference.contiguous().cpu().numpy().tobytes()) % 2**FINGERPRINT_BITS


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
