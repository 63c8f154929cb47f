"""The decoder's loop: for each tile and stage, form side information, ask for parity, and learn from the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.exchange import bits_sent, exchange, require_words
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage, region_of, shape_of
from dmvc_torch.codecs.wynerziv.words import Probabilities, SymbolNodes, check_indices, code_for, to_indices
from dmvc_torch.formats.container import Receipt, Stream
from dmvc_torch.ldpc import Word, recover
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.transform.colour import from_planes
from dmvc_torch.transform.dct import BLOCK


class TileModel(Protocol):
    """A decoder's knowledge of one tile. Between stages it must depend on verified indices only, or replays drift."""

    def side_information(self, stage: Stage, levels: int) -> Probabilities:
        """For the stage's indices in the order [channels, bands, blocks]."""

    def update(self, stage: Stage, indices: Tensor) -> None:
        """Learn from the stage's verified indices, [channels, bands, blocks]."""

    def matches(self) -> list[Match]:
        """The posterior so far, for each reference."""

    def reconstruct(self) -> list[Tensor]:
        """After the last stage: the planes of each component, [channels, H, W], in whole blocks."""


@dataclass(frozen=True)
class Model:
    """A decoder model with its references, and how a received stream names it."""

    name: str
    for_tile: Callable[[Region], TileModel]
    settings: tuple[int, ...] = ()
    prior: int | None = None


@dataclass(frozen=True)
class Job:
    """One stream to decode."""

    stream: Stream
    layout: Layout
    model: Model
    fingerprints: tuple[int, ...]
    device: torch.device
    on_step: Callable[[Step], None] | None = None


@torch.no_grad()
def decode_picture(job: Job) -> DecodeResult:
    layout, model = job.layout, job.model
    require_words(job.stream, [math.prod(shape_of(tile, stage)) for tile in layout.tiles for stage in layout.stages])
    done = exchange(
        job.stream,
        lambda crc_bits: Receipt(model.name, crc_bits, job.fingerprints, model.settings, model.prior),
        partial(_decode_tiles, job),
    )
    planes, disparity, share = done.decoded
    height, width = job.layout.height, job.layout.width
    cropped = [plane[:, : -(-height // 2**c), : -(-width // 2**c)] for c, plane in enumerate(planes)]
    image = from_planes(cropped).round_().clamp_(0, 255).to(torch.uint8)
    return DecodeResult(image, done.received, done.requests, disparity, share)


def _decode_tiles(job: Job, source: ParitySource, careful: bool) -> tuple[list[Tensor], Tensor, Tensor] | None:
    """The planes, the disparities and the references' shares; None if a wrong word passed its short CRC."""
    layout, whole = job.layout, job.layout.whole
    regions = [region_of(whole, component) for component in range(len(layout.quantisers))]
    planes = [torch.empty(1 + c, r.rows * BLOCK, r.columns * BLOCK, device=job.device) for c, r in enumerate(regions)]
    disparity = torch.zeros(len(job.fingerprints), 2, whole.rows, whole.columns, device=job.device)
    share = torch.zeros_like(disparity[:, 0])
    index_check = 0
    for tile_number, tile in enumerate(layout.tiles):
        model = job.model.for_tile(tile)
        for number, stage in enumerate(layout.stages, start=tile_number * len(layout.stages)):
            indices, ideal_bits = _decode_word(job, source, careful, number, model, tile, stage)
            index_check = check_indices(indices.short().cpu().numpy(), index_check)
            model.update(stage, indices)
            if job.on_step is not None:
                bits = bits_sent(job.stream, source, number)
                job.on_step(Step(number + 1, layout.word_count, stage.name, bits, ideal_bits, model.matches()))
        for component, plane in enumerate(model.reconstruct()):
            region_of(tile, component).of_pixels(planes[component]).copy_(plane)
        for reference, match in enumerate(model.matches()):
            tile.of_blocks(disparity[reference]).copy_(match.most_probable())
            tile.of_blocks(share[reference]).copy_(match.posterior.sum(0))
    return (planes, disparity, share) if index_check == job.stream.header.index_check else None


def _decode_word(
    job: Job, source: ParitySource, careful: bool, number: int, model: TileModel, tile: Region, stage: Stage
) -> tuple[Tensor, float]:
    shape, planes = shape_of(tile, stage), job.stream.words[number].planes
    if not planes:
        return torch.zeros(shape, device=job.device), 0.0
    nodes = SymbolNodes(model.side_information(stage, 2**planes), planes)
    word = Word(code_for(math.prod(shape) * planes, job.stream.words[number].family), nodes)
    indices = to_indices(recover({number: word}, source, retrace=careful)[number], planes)
    return indices.view(shape).float(), nodes.ideal_bits(indices)
