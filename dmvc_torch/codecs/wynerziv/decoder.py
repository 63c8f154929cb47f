"""The decoder's loop: for each tile and stage, form side information, ask for parity, and learn from the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage, region_of, shape_of
from dmvc_torch.codecs.wynerziv.words import FAMILIES, Probabilities, SymbolNodes, check_indices, code_for, to_indices
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import EMPTY_WORD, Receipt, StoredWord, Stream, damaged, pack
from dmvc_torch.ldpc import Camera, Word, recover
from dmvc_torch.ldpc.feedback import ParitySource, Recording, Reply
from dmvc_torch.ldpc.requests import UndecodableError
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.transform.colour import from_planes
from dmvc_torch.transform.dct import BLOCK

# A wrong word has the syndrome in about one trial per picture. With these many CRC bits beyond log2(words),
# it then also has the CRC in about one picture of 1000; the check over all indices sees that, and we start again.
_CRC_MARGIN = 8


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
    stream = job.stream
    _require_layout(stream, job.layout)
    held = [Reply(word.crc, word.parity, word.plain) for word in stream.words]
    short_crc_bits = _CRC_MARGIN + (len(held) - 1).bit_length()
    source = Camera(held, short_crc_bits) if stream.receipt is None else Recording(held, stream.crc_bits)
    try:
        if (decoded := _decode_tiles(job, source, careful=False)) is None:
            source.crc_bits = stream.crc_bits
            decoded = _decode_tiles(job, source, careful=True)
    except UndecodableError as error:
        raise DmvcError(f"the stream is damaged, or was received with other references: {error}") from None
    if decoded is None:
        raise damaged("its indices do not have their checksum")
    if isinstance(source, Camera):
        receipt = Receipt(job.model.name, source.crc_bits, job.fingerprints, job.model.settings, job.model.prior)
        words = (_as_sent(word, source.sent(number)) for number, word in enumerate(stream.words))
        stream = Stream(stream.header, tuple(words), receipt)
    planes, disparity, share = decoded
    height, width = job.layout.height, job.layout.width
    cropped = [plane[:, : -(-height // 2**c), : -(-width // 2**c)] for c, plane in enumerate(planes)]
    image = from_planes(cropped).round_().clamp_(0, 255).to(torch.uint8)
    return DecodeResult(image, pack(stream), source.round_trips if isinstance(source, Camera) else 0, disparity, share)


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
                bits = source.sent(number).size + source.crc_bits if job.stream.words[number].planes else 0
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


def _require_layout(stream: Stream, layout: Layout) -> None:
    if len(stream.words) != layout.word_count:
        raise damaged(f"it has {len(stream.words)} words where its picture has {layout.word_count}")
    shapes = (shape_of(tile, stage) for tile in layout.tiles for stage in layout.stages)
    for number, (word, shape) in enumerate(zip(stream.words, shapes, strict=True)):
        length = math.prod(shape) * word.planes
        sizes = len(word.parity), len(word.plain)
        fits = sizes == (length, length) if stream.receipt is None else max(sizes) <= length
        if word.planes and not (length and fits):
            raise damaged(f"word {number} does not have the length of its indices")
        if word.family >= len(FAMILIES):
            raise DmvcError(f"the stream needs code family number {word.family}, which only a newer dmvc-torch has")


def _as_sent(word: StoredWord, sent: Reply) -> StoredWord:
    return replace(word, crc=sent.crc, parity=sent.parity, plain=sent.plain) if word.planes else EMPTY_WORD
