"""What a codec brings to the decoding of clips."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.codecs.video.surroundings import Surroundings
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.codecs.wynerziv.model import TileModel
from dmvc_torch.formats.clip_container import ClipHeader
from dmvc_torch.formats.schedule import Order
from dmvc_torch.sideinfo.candidates import Region


@dataclass(frozen=True)
class ClipInputs:
    """What a clip's decoder model is built from."""

    header: ClipHeader
    cameras: int  # other than the coded one
    options: DecodeOptions
    device: torch.device
    prior: object = None


@dataclass(frozen=True)
class ClipModel:
    """A decoder model for clips, and how a received stream names it."""

    name: str
    for_tile: Callable[[Layout, Surroundings, Region], TileModel]
    settings: tuple[int, ...] = ()
    prior: int | None = None
    restore_key: Callable[[Layout, list[Tensor], int], list[Tensor]] | None = None  # from H.264's planes and its QP
    order: Order | None = None  # where it is not the stream's
    batched: bool = False  # whether it takes the groups of several GOPs at once
