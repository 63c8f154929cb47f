"""The decoder's loop: for each tile and stage, form side information, ask for parity, and update the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Event

import torch
from torch import Tensor

from dmvc_torch.codecs.blocks.layout import Layout, Stage, region_of
from dmvc_torch.codecs.blocks.model import ForTile, Reconstruction, TileModel
from dmvc_torch.codecs.results import Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.binarisation import Indices, check_indices
from dmvc_torch.exchange.channel import Transmission, bits_sent, exchange
from dmvc_torch.exchange.nodes import SymbolNodes, code_for, to_indices
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Shifts
from dmvc_torch.streams.stream import Receipt, Stream
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.transform.resampling import repeated

Sources = Sequence[tuple[ParitySource, int]]  # for each stream, its source and the number of its first word there

_MOST_TILES = 4  # at once: each holds its model and its probabilities


@dataclass(frozen=True)
class StreamBatch:
    """Streams of one layout, which go through the model as one batch."""

    streams: Sequence[Stream]
    layout: Layout
    for_tile: ForTile
    device: torch.device
    on_step: Callable[[Step], None] | None = None  # for a single stream
    salvage: bool = False  # whether to guess a word that does not decode, and go on
    abandoned: Event = field(default_factory=Event)  # another thread sets it to end the loop


class DecodedStreams:
    """The loop's result. It has a reconstruction unless every stream has failed."""

    reconstruction: Reconstruction

    def __init__(self, job: StreamBatch) -> None:
        whole = job.layout.whole
        self.ideal_bits = torch.zeros(
            len(job.streams) * job.layout.frames, whole.rows, whole.columns, device=job.device
        )
        self.faults: list[dict[str, DmvcError]] = [{} for _ in job.streams]  # by the name of their word
        self.verified = [False] * len(job.streams)  # with no fault, and with the checksum of all its indices


def decode_streams(job: StreamBatch, receipt: Receipt) -> Transmission[DecodedStreams]:
    """Decode streams that share one source of parity. If one fails, all do."""

    def decode(source: ParitySource) -> DecodedStreams | None:
        sources = [(source, place * job.layout.word_count) for place in range(len(job.streams))]
        found = decode_stages(job, sources)
        faults = [fault for own in found.faults for fault in own.values()]
        for fault in faults:
            if not (job.salvage and isinstance(fault, UndecodableError)):
                raise fault
        return found if faults or all(found.verified) else None  # None if a wrong word passed its short CRC

    return exchange(job.streams, receipt, decode)


@dataclass
class _Tile:
    """A tile while it is decoded."""

    first_word: int
    region: Region
    model: TileModel
    indices: list[Indices] = field(default_factory=list)  # of each stage, [streams, symbols]
    steps: list[Step] = field(default_factory=list)  # that `on_step` has not got yet


def tiles_at_once(layout: Layout, streams: int, device: torch.device) -> int:
    """Choose how many tiles go through the stages side by side, so that each thread has a word to decode."""
    threads = torch.get_num_threads() if device.type == "cpu" and runs_compiled() else 1
    return max(1, min(threads // streams, len(layout.tiles), _MOST_TILES))


@torch.no_grad()
def decode_stages(job: StreamBatch, sources: Sources) -> DecodedStreams:
    """Decode all words of the streams. A stream that fails asks for nothing more, and does not hold up others."""
    layout, whole, found, checks = job.layout, None, DecodedStreams(job), [0] * len(job.streams)
    numbered, at_once = list(enumerate(layout.tiles)), tiles_at_once(layout, len(job.streams), job.device)
    for first in range(0, len(numbered), at_once):
        tiles = [_Tile(n * len(layout.stages), each, job.for_tile(each)) for n, each in numbered[first:][:at_once]]
        for place, stage in enumerate(layout.stages):
            decoded = _decode_words(job, sources, found.faults, tiles, place)
            if (all(found.faults) and not job.salvage) or job.abandoned.is_set():
                return found
            for tile, (indices, information) in zip(tiles, decoded, strict=True):
                tile.indices.append(indices.short().cpu().numpy())
                by_block = _by_block(information, len(found.ideal_bits), tile.region, stage)
                tile.region.of_blocks(found.ideal_bits).add_(by_block)
                tile.model.update(stage, indices.flatten(0, 1))
                if job.on_step is not None:
                    number, ideal = tile.first_word + place, float(information.sum())
                    bits = bits_sent(job.streams[0], sources[0][0], number)
                    tile.steps.append(
                        Step(number + 1, layout.word_count, stage.name, bits, ideal, tile.model.matches())
                    )
            _report(job, tiles[0])
        while tiles:  # in the order of their words, and each one's model is let go
            _report(job, tile := tiles.pop(0))
            for own in tile.indices:
                checks = list(map(check_indices, own, checks))
            found.reconstruction = whole = _paste(whole, tile.model.reconstruct(), tile.region, layout.whole)
    each = zip(job.streams, checks, found.faults, strict=True)
    found.verified = [check == stream.header.index_check and not faults for stream, check, faults in each]
    return found


def _report(job: StreamBatch, tile: _Tile) -> None:
    while job.on_step is not None and tile.steps:
        job.on_step(tile.steps.pop(0))


def _decode_words(
    job: StreamBatch,
    sources: Sources,
    faults: list[dict[str, DmvcError]],
    tiles: Sequence[_Tile],
    stage_number: int,
) -> list[tuple[Tensor, Tensor]]:
    """Decode one stage's word in each of the tiles, for every stream.

    Returns each tile's indices and their information in bits, both [streams, planes, bands, blocks].
    """
    stage, words, owners, found = job.layout.stages[stage_number], [], [], []
    for tile in tiles:
        shape, number = job.layout.shape_of(tile.region, stage), tile.first_word + stage_number
        stored = [stream.words[number] for stream in job.streams]
        indices, information = torch.zeros(2, len(stored), *shape, device=job.device)
        found.append((indices, information))
        planes = [0 if own and not job.salvage else word.planes for word, own in zip(stored, faults, strict=True)]
        offered = tile.model.side_information(stage, [count and 2**count for count in planes]) if any(planes) else []
        for place, nodes in [(n, SymbolNodes(own, planes[n])) for n, own in enumerate(offered) if own is not None]:
            (source, first), code = sources[place], code_for(math.prod(shape) * planes[place], stored[place].family)
            words.append((source, first + number, Word(code, nodes)))
            owners.append((tile, place, nodes, planes[place], indices[place].view(-1), information[place].view(-1)))
        del offered
    recovered = recover_each(words)
    for (tile, place, nodes, count, indices, information), bits in zip(owners, recovered, strict=True):
        if isinstance(bits, DmvcError):
            name, undecodable = job.layout.name_of(tile.region, stage), isinstance(bits, UndecodableError)
            faults[place][name] = UndecodableError(f"{bits} ({name})") if undecodable else bits
            indices.copy_(nodes.guess(getattr(bits, "from_checks", None)))
        else:
            information.copy_(nodes.information(indices.copy_(to_indices(bits, count))))
    return found


def _by_block(information: Tensor, frames: int, tile: Region, stage: Stage) -> Tensor:
    """Sum a word's information for each block of luma, [frames, rows, columns]."""
    region = region_of(tile, stage.component)
    placed = information.new_zeros(frames, stage.bands.stop, region.rows, region.columns)
    planes, bands, blocks = information.flatten(0, 1).shape
    stage.put(placed, information.view(frames, planes // frames, bands, blocks).sum(1))
    return repeated(placed.sum(1) / 4**stage.component, 2**stage.component)[:, : tile.rows, : tile.columns]


def _paste(whole: Reconstruction | None, part: Reconstruction, tile: Region, extent: Region) -> Reconstruction:
    """Copy a tile's reconstruction into that of the whole picture."""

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
