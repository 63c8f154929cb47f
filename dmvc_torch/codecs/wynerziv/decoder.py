"""The decoder's loop: for each tile and stage, form side information, ask for parity, and learn from the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.exchange import Exchange, bits_sent, exchange, require_words
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage, region_of
from dmvc_torch.codecs.wynerziv.words import Probabilities, SymbolNodes, check_indices, code_for, to_indices
from dmvc_torch.formats.container import Receipt, Stream, pack
from dmvc_torch.ldpc import Word, recover
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match, Shifts
from dmvc_torch.transform.colour import from_planes
from dmvc_torch.transform.dct import BLOCK


@dataclass(frozen=True)
class Reconstruction:
    """Of a tile, or of all tiles together. Planes are by component, [frames * channels, H, W], in whole blocks."""

    planes: list[Tensor]
    shifts: Shifts
    central: list[Tensor] = field(default_factory=list)  # the centres of the bins, if later frames refer to those


class TileModel(Protocol):
    """A decoder's knowledge of one tile. Between stages it must depend on verified indices only, or replays drift."""

    def side_information(self, stage: Stage, levels: int) -> Probabilities:
        """For the stage's indices in the order [planes, bands, blocks]. For several streams it must be a tensor."""

    def update(self, stage: Stage, indices: Tensor) -> None:
        """Learn from the stage's verified indices, [planes, bands, blocks]."""

    def matches(self) -> list[Match]:
        """The posterior so far, for each reference."""

    def reconstruct(self) -> Reconstruction:
        """After the last stage."""


@dataclass(frozen=True)
class Model:
    """A decoder model with its references, and how a received stream names it."""

    name: str
    for_tile: Callable[[Region], TileModel]
    settings: tuple[int, ...] = ()
    prior: int | None = None


@dataclass(frozen=True)
class Job:
    """Streams of one layout, which go through the model as one batch."""

    streams: Sequence[Stream]
    layout: Layout
    model: Model
    fingerprints: tuple[int, ...]
    device: torch.device
    on_step: Callable[[Step], None] | None = None  # for a single stream


@dataclass(frozen=True)
class Recovered:
    reconstruction: Reconstruction
    ideal_bits: Tensor  # [frames]: an estimate


def decode_picture(job: Job) -> DecodeResult:
    done = decode_streams(job)
    whole = done.decoded.reconstruction
    image = from_planes(job.layout.cropped(whole.planes)).round_().clamp_(0, 255).to(torch.uint8)
    return DecodeResult(image, pack(done.received[0]), done.requests, whole.shifts.vectors[0], whole.shifts.share[0])


@torch.no_grad()
def decode_streams(job: Job) -> Exchange[Recovered]:
    layout, model = job.layout, job.model
    symbols = [math.prod(layout.shape_of(tile, stage)) for tile in layout.tiles for stage in layout.stages]
    for stream in job.streams:
        require_words(stream, symbols)
    return exchange(
        job.streams,
        lambda crc_bits: Receipt(model.name, crc_bits, job.fingerprints, model.settings, model.prior),
        partial(_decode_tiles, job),
    )


def _decode_tiles(job: Job, source: ParitySource, careful: bool) -> Recovered | None:
    """None if a wrong word passed its short CRC."""
    layout, whole = job.layout, None
    checks, ideal_bits = [0] * len(job.streams), torch.zeros(len(job.streams) * layout.frames, device=job.device)
    for tile_number, tile in enumerate(layout.tiles):
        model = job.model.for_tile(tile)
        for number, stage in enumerate(layout.stages, start=tile_number * len(layout.stages)):
            indices, information = _decode_words(job, source, careful, number, model, tile, stage)
            checks = list(map(check_indices, indices.short().cpu().numpy(), checks))
            ideal_bits += information.view(len(ideal_bits), -1).sum(1)
            model.update(stage, indices.flatten(0, 1))
            if job.on_step is not None:
                bits, ideal = bits_sent(job.streams[0], source, number), float(information.sum())
                job.on_step(Step(number + 1, layout.word_count, stage.name, bits, ideal, model.matches()))
        whole = _paste(whole, model.reconstruct(), tile, layout.whole)
    assert whole is not None
    return Recovered(whole, ideal_bits) if checks == [each.header.index_check for each in job.streams] else None


def _decode_words(
    job: Job, source: ParitySource, careful: bool, number: int, model: TileModel, tile: Region, stage: Stage
) -> tuple[Tensor, Tensor]:
    """This word of every stream: the indices and their information in bits, each [streams, planes, bands, blocks]."""
    shape, stored = job.layout.shape_of(tile, stage), [stream.words[number] for stream in job.streams]
    indices, information = torch.zeros(2, len(stored), math.prod(shape), device=job.device)
    if most := max(word.planes for word in stored):
        offered, nodes, words = model.side_information(stage, 2**most), {}, {}
        for place, word in ((place, word) for place, word in enumerate(stored) if word.planes):
            own, beyond = offered, 2 ** (most - 1) - 2 ** (word.planes - 1)
            if isinstance(own, Tensor):
                own = own.chunk(len(stored))[place][:, beyond : 2**most - beyond]
            nodes[place] = SymbolNodes(own, word.planes)
            code = code_for(math.prod(shape) * word.planes, word.family)
            words[place * job.layout.word_count + number] = Word(code, nodes[place])
        for place, bits in zip(nodes, recover(words, source, retrace=careful).values(), strict=True):
            indices[place] = to_indices(bits, stored[place].planes)
            information[place] = nodes[place].information(indices[place])
    return indices.view(len(stored), *shape), information.view(len(stored), *shape)


def _paste(whole: Reconstruction | None, part: Reconstruction, tile: Region, extent: Region) -> Reconstruction:
    """The whole, with a tile in its place."""

    def pixels(planes: list[Tensor]) -> list[Tensor]:
        regions = (region_of(extent, component) for component in range(len(planes)))
        return [p.new_empty(len(p), r.rows * BLOCK, r.columns * BLOCK) for p, r in zip(planes, regions, strict=True)]

    if whole is None:
        blocks = (each.new_empty(*each.shape[:-2], extent.rows, extent.columns) for each in vars(part.shifts).values())
        whole = Reconstruction(pixels(part.planes), Shifts(*blocks), pixels(part.central))
    for into, planes in ((whole.planes, part.planes), (whole.central, part.central)):
        for component, plane in enumerate(planes):
            region_of(tile, component).of_pixels(into[component]).copy_(plane)
    for name, values in vars(part.shifts).items():
        tile.of_blocks(getattr(whole.shifts, name)).copy_(values)
    return whole
