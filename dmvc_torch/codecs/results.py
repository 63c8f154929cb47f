"""What a decoder returns and reports."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.picture_output import picture_bytes
from dmvc_torch.media.preview import card, preview
from dmvc_torch.media.staging import write_files
from dmvc_torch.media.tags import Tags
from dmvc_torch.mrf.quadtree import Quadtree
from dmvc_torch.sideinfo.posterior import Match

_SHOWN_FRAMES = 4


@dataclass(frozen=True)
class DecodeResult:
    """A verified picture, and what it cost."""

    image: Tensor = field(repr=False)  # uint8 [C, H, W]
    received: bytes = field(repr=False)  # decodes alone, with the references; its size is the rate
    requests: int  # over the feedback channel; 0 when a received stream is decoded again
    disparity: Tensor = field(repr=False)  # [references, 2, rows, columns]: each 8x8 block's shift, x and y in pixels
    share: Tensor = field(repr=False)  # [references, rows, columns]: the posterior of each reference; the rest is none
    tree: Quadtree | None = field(default=None, repr=False)  # of `joint`
    # Not of `geometric` or `joint`. [rows, columns]: the received bits, divided by each block's estimated information.
    block_bits: Tensor | None = field(default=None, repr=False)
    unverified: tuple[str, ...] = ()  # only with salvage or a limit of bytes: the parts that were guessed
    round_trips: int | None = None  # over a link: the requests, and the opening of each connection
    socket_bytes: int | None = None  # over a link, both ways
    tags: Tags = field(default=Tags(), repr=False)  # of the camera's file: its units, colours and projection
    request: bytes | None = field(default=None, repr=False)  # only with salvage: as that of a `ShortfallError`
    write_file: Callable[[], bytes] | None = field(default=None, repr=False)  # see `standalone`

    @property
    def standalone(self) -> bytes:
        """The camera's own file, byte for byte. It needs no reference and no weights, so it is the form to archive."""
        if self.write_file is None:
            raise DmvcError("only a picture in pyramid whose levels were all verified has a standalone file")
        return self.write_file()

    @property
    def samples(self) -> Tensor:
        """The picture in its original units: int32 on the CPU if a range of 16 bits was coded, and else `image`."""
        return _in_units(self.image, self.tags)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture as `dmvc decode` does, in its original units and with its tags."""
        write_files({Path(path): picture_bytes(self.image.cpu().numpy(), Path(path), self.tags)})

    @property
    def bits_per_pixel(self) -> float:
        return 8 * len(self.received) / self.image[0].numel()

    def with_references(self, places: Sequence[int]) -> "DecodeResult":
        """Pick or reorder the references of `disparity` and `share`."""
        if list(places) == list(range(len(self.share))):
            return self
        return replace(self, disparity=self.disparity[list(places)], share=self.share[list(places)])

    def _repr_png_(self) -> bytes:
        return preview(self.image.cpu().numpy())

    def _repr_html_(self) -> str:
        figures = _figures(self, self.image.shape, len(self.received))
        return card(self._repr_png_(), figures | {"unverified": "; ".join(self.unverified) or None})


@dataclass(frozen=True)
class SymbolsResult:
    """Verified symbols, and what they cost."""

    symbols: Any = field(repr=False)  # the tensor that was encoded, or the list of them
    received: bytes = field(repr=False)  # decodes alone, with the model; its size is the rate
    ideal_bits: float  # an estimate: what a perfect code would need with the model
    requests: int  # this and the next two as in `DecodeResult`
    round_trips: int | None = None
    socket_bytes: int | None = None


@dataclass(frozen=True)
class CameraBits:
    """The bits of a multiterminal stream, by part. Those of syndromes include each word's CRC and counts."""

    h264: int = 0  # of the rebuilt stream
    h264_vectors: int = 0  # of those vector differences in it that were withheld
    vectors: int = 0  # of their syndromes
    residual: int = 0  # of its syndromes


@dataclass(frozen=True)
class ClipResult:
    """A verified clip, and what it cost."""

    frames: Tensor | None = field(repr=False)  # uint8 [T, C, H, W], as a player shows them; None if written to a file
    received: bytes | None = field(repr=False)  # decodes alone, with the references; None with that file, too
    shape: tuple[int, int, int, int]  # T, C, H, W
    frame_rate: Fraction
    received_bytes: int  # the rate
    requests: int
    lost: tuple[range, ...]  # only with salvage: the frames that damage took
    h264: bytes | None = field(default=None, repr=False)  # multiterminal: the camera's stream; None with a file
    bits: CameraBits | None = None  # multiterminal
    round_trips: int | None = None  # as in `DecodeResult`
    socket_bytes: int | None = None
    tags: Tags = field(default=Tags(), repr=False)
    request: bytes | None = field(default=None, repr=False)  # as in `DecodeResult`
    standalone: bytes | None = field(default=None, repr=False)  # the same; None with a file, and in other codecs

    @property
    def samples(self) -> Tensor | None:
        """The frames in their original units, as in `DecodeResult`."""
        return None if self.frames is None else _in_units(self.frames, self.tags)

    @property
    def bits_per_pixel(self) -> float:
        frames, _, height, width = self.shape
        return 8 * self.received_bytes / (frames * height * width)

    def _repr_png_(self) -> bytes | None:
        """Some frames, from the first to the last."""
        if self.frames is None:
            return None
        shown = np.linspace(0, len(self.frames) - 1, min(len(self.frames), _SHOWN_FRAMES)).round().astype(int)
        return preview(np.concatenate(list(self.frames.numpy()[shown]), -1))

    def _repr_html_(self) -> str:
        figures = {"frames": self.shape[0], **_figures(self, self.shape, self.received_bytes)}
        return card(self._repr_png_(), figures | {"frames lost": sum(map(len, self.lost)) or None})


def _in_units(pixels: Tensor, tags: Tags) -> Tensor:
    if tags.samples is None:
        return pixels
    return torch.from_numpy(tags.samples.to_samples(pixels.cpu().numpy()).astype(np.int32))


def _figures(result: DecodeResult | ClipResult, shape: Sequence[int], size: int) -> dict[str, object]:
    return {
        "size": f"{shape[-1]}x{shape[-2]}",
        "bytes received": size,
        "bits per pixel": f"{result.bits_per_pixel:.3f}",
        "requests": result.requests,
        "round trips": result.round_trips,
        "bytes on the link": result.socket_bytes,
    }


@dataclass(frozen=True)
class DecodedFrame:
    """One decoded frame of a clip, as `on_frame` gets it."""

    number: int
    planes: tuple[Tensor, ...] = field(repr=False)  # uint8: luma [1, H, W], and any chroma [2, H / 2, W / 2]
    key: bool
    bytes: float  # of its record. Frames that share one divide it by their estimated information
    motion: Tensor | None = field(default=None, repr=False)  # [2, rows, columns]: x and y into its earlier reference
    confidence: Tensor | None = field(default=None, repr=False)  # [rows, columns]: the weight of that vector, 0 to 1


@dataclass(frozen=True)
class Step:
    """The progress after one decoded word, as `on_step` gets it."""

    done: int
    total: int
    stage: str
    bits: int  # parity, plain bits and CRC
    ideal_bits: float  # an estimate: what a perfect code would need with the side information before any parity
    matches: list[Match] = field(repr=False)  # for the current tile, one per reference; only of `em` and `progressive`


OnStep = Callable[[Step], None]
Show = Callable[[int, int, str], None]  # done, total, and a detail
Outcome = DecodeResult | DmvcError  # of one stream among several


@dataclass(frozen=True)
class PictureDecoder:
    """A decoder whose inputs are checked, and which has not started yet."""

    run: Callable[[OnStep | None], DecodeResult]
    order: Sequence[int] = ()  # see `References`
    job: Any = None  # what the codec's `decode_batch` takes: it has a `kind`, a `stream` and a `memory()`
    tags: Tags = field(default_factory=Tags)

    def decode(self, on_step: OnStep | None = None) -> DecodeResult:
        """Decode the picture by itself."""

        def report(step: Step) -> None:
            assert on_step is not None
            on_step(replace(step, matches=step.matches and [step.matches[place] for place in self._places]))

        return self.for_caller(self.run(on_step and report))

    def for_caller(self, result: DecodeResult) -> DecodeResult:
        """Put a result's references back into the caller's order, and give it its tags."""
        return replace(result.with_references(self._places), tags=self.tags)

    @property
    def _places(self) -> list[int]:
        return sorted(range(len(self.order)), key=self.order.__getitem__)
