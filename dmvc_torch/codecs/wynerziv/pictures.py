"""Pictures through the decoder's loop: one, or several of one kind as a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event

import torch
from torch import Tensor

from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.decoder import Job, Recovered, Tries, decode_streams, walk
from dmvc_torch.codecs.wynerziv.exchange import Exchange, concluded, require_words, source_for
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage
from dmvc_torch.codecs.wynerziv.model import ForTile, Model, Reconstruction
from dmvc_torch.codecs.wynerziv.words import Probabilities
from dmvc_torch.formats.container import pack
from dmvc_torch.formats.stream import Receipt, Stream
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.context import concatenate
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.transform.colour import from_planes


@dataclass(frozen=True)
class PictureJob:
    stream: Stream
    layout: Layout
    model: Model
    fingerprints: tuple[int, ...]
    device: torch.device
    salvage: bool = False

    def __post_init__(self) -> None:
        require_words(self.stream, self.layout.symbols())

    def receipt(self, crc_bits: int) -> Receipt:
        return Receipt(self.model.name, crc_bits, self.fingerprints, self.model.settings, self.model.prior)


def decode_picture(job: PictureJob, on_step: Callable[[Step], None] | None = None) -> DecodeResult:
    loop = Job([job.stream], job.layout, job.model.for_tile, job.device, on_step, job.salvage)
    return _result(decode_streams(loop, job.receipt), job.layout, 0)


def decode_pictures(jobs: Sequence[PictureJob], for_tile: ForTile, abandoned: Event) -> list[DecodeResult | None]:
    """They have one layout, and for_tile is the model of all. None is for one that should be decoded alone.

    That is any with a fault. Alone it gets the long tries that the others should not wait for, and its own message.
    """
    first, sources = jobs[0], [source_for([job.stream]) for job in jobs]
    loop = Job([job.stream for job in jobs], first.layout, for_tile, first.device, abandoned=abandoned)
    recovered = walk(loop, [(source, 0) for source in sources], Tries(rescue=False))
    return [
        _result(concluded(recovered, [job.stream], source, job.receipt), first.layout, place) if sound else None
        for place, (job, source, sound) in enumerate(zip(jobs, sources, recovered.sound, strict=True))
    ]


def _result(done: Exchange[Recovered], layout: Layout, place: int) -> DecodeResult:
    whole = done.decoded.reconstruction
    planes = [each.split(1 + component)[place] for component, each in enumerate(layout.cropped(whole.planes))]
    image = from_planes(planes).round_().clamp_(0, 255).to(torch.uint8)
    vectors, share = whole.shifts.vectors[place], whole.shifts.share[place]
    received, ideal_bits = pack(done.received[0]), done.decoded.ideal_bits[place].clamp(min=0) + 1e-6
    block_bits, unverified = ideal_bits * (8 * len(received) / ideal_bits.sum()), tuple(done.decoded.faults[place])
    return DecodeResult(image, received, done.requests, vectors, share, block_bits=block_bits, unverified=unverified)


class InTurn:
    """Implements `TileModel` for several pictures by a model for each. They share only belief propagation."""

    def __init__(self, for_tiles: Sequence[ForTile], tile: Region) -> None:
        self._models = [each(tile) for each in for_tiles]

    def side_information(self, stage: Stage, levels: Sequence[int]) -> list[Probabilities | None]:
        pairs = zip(self._models, levels, strict=True)
        return [model.side_information(stage, [own])[0] if own else None for model, own in pairs]

    def update(self, stage: Stage, indices: Tensor) -> None:
        for model, own in zip(self._models, indices.chunk(len(self._models)), strict=True):
            model.update(stage, own)

    def matches(self) -> list[Match]:
        return self._models[0].matches()

    def reconstruct(self) -> Reconstruction:
        parts = [model.reconstruct() for model in self._models]
        planes = [torch.cat(component) for component in zip(*(each.planes for each in parts), strict=True)]
        return Reconstruction(planes, concatenate([each.shifts for each in parts]))
