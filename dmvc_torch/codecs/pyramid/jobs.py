"""One picture's job: its checked stream and references, their form for the loop, and its result."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.pyramid import MODEL
from dmvc_torch.codecs.pyramid.analysis import to_opponent
from dmvc_torch.codecs.pyramid.checkpoints import resolve_prior
from dmvc_torch.codecs.pyramid.encoder import restaged
from dmvc_torch.codecs.pyramid.generations import OF_THE_CAMERA, Configuration, Stages
from dmvc_torch.codecs.pyramid.guide import Geometry, guide_of
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.loop import Decoding, StreamBatch
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.references import Fitted, fit
from dmvc_torch.codecs.pyramid.state import Views
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.exchange.channel import (
    Transmission,
    method_for,
    require_families,
    short_crc_bits,
)
from dmvc_torch.exchange.runs import fits
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.method import Method
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.packing import holds
from dmvc_torch.streams.stream import WORD_CRC_BITS, Receipt, Stream, is_short_form

_PER_PIXEL, _PER_REFERENCE, _PER_RESULT = 450, 250, 8  # bytes at the peak; estimates, not measured
_LINK_CRC_BITS = (
    8  # more of a paired word over a link, where wrong flags would make the decoder ask for values that do not exist
)


@dataclass(frozen=True)
class PictureJob:
    """One picture, ready for the decoder's loop."""

    stream: Stream
    layout: Layout
    parts: PyramidPrior
    references: list[Fitted]
    geometry: Geometry | None
    receipt: Receipt
    device: torch.device
    salvage: bool = False

    @property
    def kind(self) -> Hashable:
        """A key that is equal for the jobs that can form a batch."""
        candidates = self.geometry and self.geometry.candidates
        return (
            replace(self.stream.header, index_check=0),
            len(self.references),
            candidates,
            self.receipt.prior,
            is_short_form(self.stream.receipt),
            self.device,
        )

    @property
    def given(self) -> int:
        """The number of references that the caller gave."""
        return len(self.receipt.fingerprints)

    def memory(self) -> tuple[int, int]:
        """Estimate the bytes that the picture takes while its batch is decoded, and while it waits for that."""
        pixels, references = self.layout.width * self.layout.height, len(self.references)
        return pixels * (_PER_PIXEL + _PER_REFERENCE * references), pixels * _PER_RESULT * (1 + references)


def job_of(
    inputs: StreamInput, references: References, prior: object, geometry: Geometry | None, model: str = MODEL
) -> PictureJob:
    parts, value = resolve_prior(prior, inputs.stream.receipt, inputs.device)
    stream, layout = in_stages_of(parts.configuration, inputs.stream, model, partial(Layout.of, inputs.stream.header))
    fitted = [each for number, picture in enumerate(references.pictures) for each in fit(picture, number, layout)]
    settings, link = () if geometry is None else (geometry.fingerprint,), stream.remote is not None
    crc_bits, method = way_of(stream.header.rateless, link, inputs.device, short_crc_bits(len(stream.words)))
    receipt = Receipt(model, crc_bits, references.fingerprints, settings, value, method=method)
    return PictureJob(stream, layout, parts, fitted, geometry, receipt, inputs.device)


def way_of(rateless: bool, link: bool, device: torch.device, paired_crc_bits: int) -> tuple[int, Method]:
    """Say how many bits of each word's CRC a decoder takes, and how it runs."""
    if rateless:
        return WORD_CRC_BITS, Method("compiled" if runs_compiled() else "tensor", "layered", link)
    return paired_crc_bits + _LINK_CRC_BITS * link, method_for(device, link, splits=True)


def in_stages_of(
    configuration: Configuration, stream: Stream, model: str, layout_for: Callable[[Stages], Layout]
) -> tuple[Stream, Layout]:
    """Check a stream, and have a camera's file answer with rateless words, in the stages that the prior is made for."""
    wanted = layout_for(configuration.stages)
    own = wanted if stream.form == "received" else layout_for(OF_THE_CAMERA.stages)
    _require_valid(stream, model, own)
    if stream.form == "buffer" and stream.remote is None and not (own == wanted and stream.header.rateless):
        return restaged(stream, own, wanted), wanted
    if own != wanted:
        raise DmvcError("the prior has other stages than the camera, so it needs the camera's whole file")
    return stream, wanted


def _require_valid(stream: Stream, model: str, layout: Layout) -> None:
    """Check all that the header tells of the words. The length of values after flags shows only when those decode."""
    receipt, rateless = stream.receipt, stream.header.rateless
    if receipt is not None and (receipt.model != model or receipt.prior is None or len(receipt.settings) > 1):
        raise damaged(f"{receipt.model} with its settings is no decoder model of the pyramid codec")
    if len(stream.words) != layout.word_count(rateless):
        raise damaged(f"it has {len(stream.words)} words where its picture has {layout.word_count(rateless)}")
    if not rateless:
        require_families(stream)
    symbols, planes = [layout.lowest], [layout.most_planes(layout.levels)]
    for stage in layout.stages:
        for count in (run.stop - run.start for run in (stage.words if rateless else stage.runs)):
            symbols += [count] if rateless else [count, 0 if stream.words[len(symbols)].planes else count]
            planes += [1] * (not rateless) + [layout.most_planes(stage.level)]
    for number, (word, count, most) in enumerate(zip(stream.words, symbols, planes, strict=True)):
        if word.planes > most or (count and not (holds(word, count) if rateless else fits(word, count))):
            raise damaged(f"word {number} does not have the length of its indices")


def batch_of(jobs: Sequence[PictureJob]) -> StreamBatch:
    return StreamBatch([job.stream for job in jobs], jobs[0].layout, jobs[0].parts, jobs[0].device)


def views_of(jobs: Sequence[PictureJob]) -> Views:
    first, layout = jobs[0], jobs[0].layout
    pictures = [each.pixels for job in jobs for each in job.references]
    pixels = torch.stack(pictures).float() if pictures else torch.zeros(0, 1, *layout.size(0), device=first.device)
    planes = to_opponent(pixels, layout.step).unflatten(0, (len(jobs), len(first.references)))
    pairs = [(job.geometry, each) for job in jobs for each in job.references if job.geometry is not None]
    wraps = layout.width == 2 * layout.height or (first.geometry is not None and first.geometry.spherical)
    return Views(planes, wraps, partial(guide_of, pairs, layout, first.device) if pairs else None)


def result_of(done: Transmission[Decoding], job: PictureJob, place: int, references: int) -> DecodeResult:
    found, received = done.decoded, pack(done.received[0])
    image, ideal_bits = found.image(place), found.ideal_bits[place] + 1e-6
    block_bits, unverified = ideal_bits * (8 * len(received) / ideal_bits.sum()), tuple(found.faults[place])
    return DecodeResult(
        image,
        received,
        done.requests,
        *found.shifts(place, [each.number for each in job.references], references),
        block_bits=block_bits,
        unverified=unverified,
    )
