"""The decoder's loop: for each tile and stage, form side information, ask for parity, and update the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Event

import torch
from torch import Tensor

from dmvc_torch.codecs.results import Step
from dmvc_torch.codecs.wynerziv.exchange import Transmission, bits_sent, exchange
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage, region_of
from dmvc_torch.codecs.wynerziv.model import ForTile, Reconstruction, TileModel
from dmvc_torch.codecs.wynerziv.words import SymbolNodes, check_indices, code_for, to_indices
from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Shifts
from dmvc_torch.streams.stream import Receipt, Stream
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.transform.resampling import repeated

Sources = Sequence[tuple[ParitySource, int]]  # for each stream, its source and the number of its first word there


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


@dataclass(frozen=True)
class Retries:
    """What to try with a recording that does not decode at once; see `recover_each`."""

    retrace: bool = False
    rescue: bool = True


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


def decode_streams(job: StreamBatch, receipt: Callable[[int], Receipt]) -> Transmission[DecodedStreams]:
    """Decode streams that share one source of parity. If one fails, all do."""

    def decode(source: ParitySource, careful: bool) -> DecodedStreams | None:
        sources = [(source, place * job.layout.word_count) for place in range(len(job.streams))]
        found = decode_stages(job, sources, Retries(careful, rescue=not job.streams[0].budgeted))
        faults = [fault for own in found.faults for fault in own.values()]
        for fault in faults:
            if not (job.salvage and isinstance(fault, UndecodableError)):
                raise fault
        return found if faults or all(found.verified) else None  # None if a wrong word passed its short CRC

    return exchange(job.streams, receipt, decode)


@torch.no_grad()
def decode_stages(job: StreamBatch, sources: Sources, retries: Retries) -> DecodedStreams:
    """Decode all words of the streams. A stream that fails asks for nothing more, and does not hold up others."""
    layout, whole, found, checks = job.layout, None, DecodedStreams(job), [0] * len(job.streams)
    for tile_number, tile in enumerate(layout.tiles):
        model = job.for_tile(tile)
        for number, stage in enumerate(layout.stages, start=tile_number * len(layout.stages)):
            indices, information = _decode_words(job, sources, retries, found.faults, number, model, tile, stage)
            if (all(found.faults) and not job.salvage) or job.abandoned.is_set():
                return found
            checks = list(map(check_indices, indices.short().cpu().numpy(), checks))
            tile.of_blocks(found.ideal_bits).add_(_by_block(information, len(found.ideal_bits), tile, stage))
            model.update(stage, indices.flatten(0, 1))
            if job.on_step is not None:
                bits, ideal = bits_sent(job.streams[0], sources[0][0], number), float(information.sum())
                job.on_step(Step(number + 1, layout.word_count, stage.name, bits, ideal, model.matches()))
        found.reconstruction = whole = _paste(whole, model.reconstruct(), tile, layout.whole)
    each = zip(job.streams, checks, found.faults, strict=True)
    found.verified = [check == stream.header.index_check and not faults for stream, check, faults in each]
    return found


def _decode_words(
    job: StreamBatch,
    sources: Sources,
    retries: Retries,
    faults: list[dict[str, DmvcError]],
    number: int,
    model: TileModel,
    tile: Region,
    stage: Stage,
) -> tuple[Tensor, Tensor]:
    """Decode one word of every stream.

    Returns the indices and their information in bits, each [streams, planes, bands, blocks].
    """
    shape, stored = job.layout.shape_of(tile, stage), [stream.words[number] for stream in job.streams]
    indices, information = torch.zeros(2, len(stored), math.prod(shape), device=job.device)
    planes = [0 if own and not job.salvage else word.planes for word, own in zip(stored, faults, strict=True)]
    offered = model.side_information(stage, [count and 2**count for count in planes]) if any(planes) else []
    nodes = {place: SymbolNodes(own, planes[place]) for place, own in enumerate(offered) if own is not None}
    del offered
    words = []
    for place, own in nodes.items():
        (source, first), code = sources[place], code_for(math.prod(shape) * planes[place], stored[place].family)
        words.append((source, first + number, Word(code, own)))
    for place, bits in zip(nodes, recover_each(words, retrace=retries.retrace, rescue=retries.rescue), strict=True):
        if isinstance(bits, DmvcError):
            name, undecodable = job.layout.name_of(tile, stage), isinstance(bits, UndecodableError)
            faults[place][name] = UndecodableError(f"{bits} ({name})") if undecodable else bits
            indices[place] = nodes[place].guess(getattr(bits, "from_checks", None))
        else:
            indices[place] = to_indices(bits, planes[place])
            information[place] = nodes[place].information(indices[place])
    return indices.view(len(stored), *shape), information.view(len(stored), *shape)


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
