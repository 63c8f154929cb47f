"""Pictures through the decoder's loop: one, or several of one kind as a batch."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from threading import Event

import torch
from torch import Tensor

from dmvc_torch.codecs.blocks.decoder import (
    DecodedStreams,
    StreamBatch,
    decode_stages,
    decode_streams,
    tiles_at_once,
)
from dmvc_torch.codecs.blocks.layout import Layout, Scheme, Stage
from dmvc_torch.codecs.blocks.model import ForTile, Model, Reconstruction, concatenate
from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult, PictureDecoder, Step
from dmvc_torch.exchange.channel import (
    Transmission,
    method_for,
    require_words,
    short_crc_bits,
    source_for,
    transmission_of,
)
from dmvc_torch.exchange.nodes import Probabilities
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import Receipt, Stream
from dmvc_torch.transform.colour import from_planes
from dmvc_torch.transform.dct import BANDS

# Bytes at the peak, which they gave to a tenth on the training scenes: per pixel of a tile, the same for each
# reference, per bit of the longest word, per probability of an index, and per pixel of the picture.
_PER_PIXEL, _PER_REFERENCE, _PER_BIT, _PER_LEVEL, _PER_RESULT = 300, 250, 150, 8, 40
_OFF_THE_CPU = 4 / 3  # there all pictures share each call, where a CPU takes a few at a time


@dataclass(frozen=True)
class PictureJob:
    """One picture, ready for the decoder's loop."""

    stream: Stream
    layout: Layout
    model: Model
    fingerprints: tuple[int, ...]
    device: torch.device
    salvage: bool = False

    def __post_init__(self) -> None:
        require_words(self.stream, self.layout.symbols())

    @property
    def receipt(self) -> Receipt:
        model, crc_bits = self.model, short_crc_bits(len(self.stream.words))
        method = method_for(self.stream.remote is not None)
        return Receipt(model.name, crc_bits, self.fingerprints, model.settings, model.prior, method=method)

    @property
    def kind(self) -> Hashable:
        """A key that is equal for the jobs that can form a batch."""
        return replace(self.stream.header, index_check=0), len(self.fingerprints), self.device

    def memory(self) -> tuple[int, int]:
        """Estimate the bytes that the picture takes while its batch is decoded, and while it waits for that."""
        layout, references = self.layout, len(self.fingerprints)
        pixels, words = layout.width * layout.height, zip(layout.symbols(), self.stream.words, strict=True)
        tile = max(tile.rows * tile.columns for tile in layout.tiles) * BANDS
        word = max(count * (_PER_BIT * word.planes + _PER_LEVEL * 2**word.planes) for count, word in words)
        held = _PER_RESULT * pixels * (1 + references) // 2
        tiles = tiles_at_once(layout, 1, self.device)
        peak = tiles * (tile * (_PER_PIXEL + _PER_REFERENCE * references) + word) + held
        return peak if self.device.type == "cpu" else int(peak * _OFF_THE_CPU), held


def prepare_blocks(
    scheme: Scheme, build_model: Callable[..., Model], inputs: StreamInput, salvage: bool = False, **options: object
) -> PictureDecoder:
    """Set up a picture for the shared loop. With two arguments bound, this is a block codec's `prepare_picture`."""
    layout, references = Layout.of(scheme, inputs.stream.header), References.of(inputs)
    model = build_model(layout, inputs, references.pictures, **options)
    job = PictureJob(inputs.stream, layout, model, references.fingerprints, inputs.device, bool(salvage))
    return PictureDecoder(partial(decode_picture, job), references.order, job)


def decode_picture(job: PictureJob, on_step: Callable[[Step], None] | None = None) -> DecodeResult:
    loop = StreamBatch([job.stream], job.layout, job.model.for_tile, job.device, on_step, job.salvage)
    return _result(decode_streams(loop, job.receipt), job.layout, 0)


def decode_pictures(
    merge: Callable[[list], ForTile], jobs: Sequence[PictureJob], abandoned: Event
) -> list[DecodeResult | None]:
    """Decode pictures of one kind as a batch. merge joins their models into one.

    A picture that fails is returned as None, to be decoded alone. There it gets the slow retries that the others should
    not wait for, and its own error message.
    """
    first, sources = jobs[0], [source_for([job.stream], job.receipt.crc_bits, retries=False) for job in jobs]
    for_tile = merge([job.model.for_tile for job in jobs])
    loop = StreamBatch([job.stream for job in jobs], first.layout, for_tile, first.device, abandoned=abandoned)
    recovered = decode_stages(loop, [(source, 0) for source in sources])
    return [
        _result(transmission_of(recovered, [job.stream], source, job.receipt), first.layout, place)
        if verified
        else None
        for place, (job, source, verified) in enumerate(zip(jobs, sources, recovered.verified, strict=True))
    ]


def _result(done: Transmission[DecodedStreams], layout: Layout, place: int) -> DecodeResult:
    whole = done.decoded.reconstruction
    planes = [each.split(1 + component)[place] for component, each in enumerate(layout.cropped(whole.planes))]
    image = from_planes(planes).round_().clamp_(0, 255).to(torch.uint8)
    vectors, share = whole.shifts.vectors[place], whole.shifts.share[place]
    received, ideal_bits = pack(done.received[0]), done.decoded.ideal_bits[place].clamp(min=0) + 1e-6
    block_bits, unverified = ideal_bits * (8 * len(received) / ideal_bits.sum()), tuple(done.decoded.faults[place])
    return DecodeResult(image, received, done.requests, vectors, share, block_bits=block_bits, unverified=unverified)


class SequentialModels:
    """A `TileModel` for several pictures that runs each one's model in turn."""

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
