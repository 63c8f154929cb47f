"""A caller's references: converted to the coded picture's form, and put in the order of a stream's receipt."""

import os
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import StreamInput, as_picture
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.stream import FINGERPRINT_BITS, is_short_form
from dmvc_torch.transform.colour import to_grey


def as_reference(
    picture: object,
    name: str,
    shape: Sequence[int],
    device: torch.device,
    any_size: bool = False,
    short_form: bool = False,
) -> Tensor:
    """Convert a caller's picture to a reference for a target of the shape [channels, H, W]."""
    pixels = as_picture(picture, name, short_form).to(device)
    if not any_size:
        require_coded_size(pixels.shape, shape, name)
    return pixels.expand(3, -1, -1) if shape[0] == 3 else to_grey(pixels)


def require_coded_size(found: Sequence[int], coded: Sequence[int], name: str) -> None:
    """Refuse a picture whose size is not the coded one. Both are shapes [channels, H, W]."""
    if tuple(found[1:]) != tuple(coded[1:]):
        raise DmvcError(f"{name} has the size {found[2]}x{found[1]}, not the coded {coded[2]}x{coded[1]}")


def as_references(
    pictures: Sequence[object],
    shape: Sequence[int],
    device: torch.device,
    any_size: bool = False,
    short_form: bool = False,
) -> list[Tensor]:
    return [
        as_reference(each, reference_name(each, number), shape, device, any_size, short_form)
        for number, each in enumerate(pictures)
    ]


def reference_name(picture: object, number: int) -> str:
    return f"the reference {picture}" if isinstance(picture, str | os.PathLike) else f"reference {number + 1}"


def fingerprint(planes: Iterable[np.ndarray]) -> int:
    """Hash the bytes of a picture or of some frames, so that a received stream can name its references."""
    value = 0
    for plane in planes:
        value = zlib.crc32(plane.tobytes(), value)
    return value % 2**FINGERPRINT_BITS


def received_order(fingerprints: list[int], expected: Sequence[int], names: list[str]) -> list[int]:
    """Find, for each reference that a stream was received with, its index among those given now."""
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


@dataclass(frozen=True)
class References:
    """A caller's references, in the order that the stream was received with."""

    pictures: list[Tensor]  # uint8, with the stream's channels
    fingerprints: tuple[int, ...]
    order: list[int]  # for each, its place among those that the caller gave

    @classmethod
    def of(cls, inputs: StreamInput, any_size: bool = False) -> Self:
        """any_size: they then stay on the host, where they are scaled."""
        header, short_form = inputs.stream.header, is_short_form(inputs.stream.receipt)
        device = torch.device("cpu") if any_size else inputs.device
        pictures = as_references(inputs.references, header.shape, device, any_size, short_form)
        fingerprints, order = [fingerprint([each.cpu().numpy()]) for each in pictures], list(range(len(pictures)))
        if inputs.stream.receipt is not None:
            names = [reference_name(picture, number) for number, picture in enumerate(inputs.references)]
            order = received_order(fingerprints, inputs.stream.receipt.fingerprints, names)
        return cls([pictures[place] for place in order], tuple(fingerprints[place] for place in order), order)
