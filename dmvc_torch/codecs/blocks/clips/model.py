"""The interface between a block codec's model and the decoder of clips."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dmvc_torch.codecs.blocks.clips.references import ReferenceFrames
from dmvc_torch.codecs.blocks.layout import Layout, Scheme
from dmvc_torch.codecs.blocks.model import TileModel
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.streams.schedule import Order


@dataclass(frozen=True)
class ClipModel:
    """A decoder model for clips, and how a received stream names it."""

    name: str
    scheme: Scheme
    for_tile: Callable[[Layout, ReferenceFrames, Region], TileModel]
    settings: tuple[int, ...] = ()
    prior: int | None = None
    restore_key: Callable[[Layout, list[Tensor], int], list[Tensor]] | None = None  # from H.264's planes and its QP
    order: Order | None = None  # where it is not the stream's
    batched: bool = False  # whether it takes the groups of several GOPs at once
    oracle: object = None  # the original clip, for comparisons: it follows the other cameras as one more view
