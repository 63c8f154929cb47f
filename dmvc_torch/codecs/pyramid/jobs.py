"""One picture's job: its checked stream and references, their form for the loop, and its result."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.pyramid import MODEL
from dmvc_torch.codecs.pyramid.analysis import to_opponent
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.checkpoints import generation_for, resolve_prior
from dmvc_torch.codecs.pyramid.fidelity import within
from dmvc_torch.codecs.pyramid.guide import Geometry, guide_of
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.codecs.pyramid.mounts import Fitted, MountSearch, fit
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.plain import plain_picture
from dmvc_torch.codecs.pyramid.reception import Extent, camera_file, gap_of, opened, receive, received_stream, shortfall
from dmvc_torch.codecs.pyramid.state import Views
from dmvc_torch.codecs.pyramid.words import StreamBatch
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.exchange.channel import Transmission, short_crc_bits
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.replies import pack_gaps
from dmvc_torch.streams.stream import Header, Receipt, Stream, is_short_form

_PER_PIXEL, _PER_REFERENCE, _PER_RESULT = 450, 250, 8  # bytes at the peak; estimates, not measured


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
    extent: Extent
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
            tuple(level is None for level in self.stream.levels),
            self.extent,
            id(self) if self.lacks_words else None,
            self.device,
        )

    @property
    def lacks_words(self) -> bool:
        """Whether a part may have to be guessed, which takes a pass of its own."""
        stream = self.stream
        limited = self.extent.most_bytes or (stream.receipt and stream.receipt.limited)
        return bool(limited) or (None in stream.levels and not stream.budgeted)

    @property
    def given(self) -> int:
        """The number of references that the caller gave."""
        return len(self.receipt.fingerprints)

    def memory(self) -> tuple[int, int]:
        """Estimate the bytes that the picture takes while its batch is decoded, and while it waits for that."""
        pixels, references = self.layout.width * self.layout.height, len(self.references)
        return pixels * (_PER_PIXEL + _PER_REFERENCE * references), pixels * _PER_RESULT * (1 + references)


def job_of(
    inputs: StreamInput,
    references: References,
    prior: object,
    geometry: Geometry | None,
    extent: Extent,
    model: str = MODEL,
) -> PictureJob:
    parts, value = resolve_prior(
        prior, inputs.stream.receipt, inputs.device, generation_for(inputs.stream.form, inputs.stream.header)
    )
    stream, layout = opened(inputs.stream, None, parts.configuration, model, extent.rate)
    single = parts.configuration.references.mounted
    fitted = [each for n, picture in enumerate(references.pictures) for each in fit(picture, n, layout, single)]
    way = extent.receipt(
        model, stream.header.rateless, stream.on_link, inputs.device, short_crc_bits(len(stream.words))
    )
    settings = () if geometry is None else (geometry.fingerprint,)
    receipt = replace(way, fingerprints=references.fingerprints, settings=settings, prior=value)
    return PictureJob(stream, layout, parts, fitted, geometry, receipt, inputs.device, extent)


def batch_of(jobs: Sequence[PictureJob]) -> StreamBatch:
    first = jobs[0]
    return StreamBatch(
        [job.stream for job in jobs], first.layout, first.parts, first.device, finest=first.extent.finest
    )


def views_of(jobs: Sequence[PictureJob]) -> Views:
    if not jobs[0].parts.configuration.references.mounted:
        return _mounted(jobs)
    searches = [[MountSearch(each, job.layout) for each in job.references] for job in jobs]

    def remounted(indices: Sequence[Quantised]) -> Views | None:
        if not sum(each.advance(own) for own, row in zip(indices, searches, strict=True) for each in row):
            return None
        return _mounted(
            [replace(job, references=[each.best for each in row]) for job, row in zip(jobs, searches, strict=True)]
        )

    return replace(_mounted(jobs), remounted=remounted)


def _mounted(jobs: Sequence[PictureJob]) -> Views:
    first, layout, fitted = jobs[0], jobs[0].layout, [each for job in jobs for each in job.references]

    def planes(pictures: Iterable[Tensor]) -> Tensor:
        own = [
            each.mount.apply(picture, layout.size(0)).float() for each, picture in zip(fitted, pictures, strict=True)
        ]
        pixels = torch.stack(own) if own else torch.zeros(0, 1, *layout.size(0), device=first.device)
        return to_opponent(pixels, layout.step).unflatten(0, (len(jobs), len(first.references)))

    better = any(each.restored is not None for each in fitted)
    restored = planes(each.pixels if each.restored is None else each.restored for each in fitted) if better else None
    pairs = [(job.geometry, each) for job in jobs for each in job.references if job.geometry is not None]
    wraps = layout.width == 2 * layout.height or (first.geometry is not None and first.geometry.spherical)
    guide = partial(guide_of, pairs, layout, first.device) if pairs else None
    return Views(planes(each.pixels for each in fitted), wraps, guide, restored)


def decode_job(job: PictureJob, on_step: Callable[[Step], None] | None = None) -> DecodeResult:
    batch = replace(batch_of([job]), on_step=on_step, salvage=job.salvage)
    return result_of(receive(batch, partial(views_of, [job]), job.receipt, job.extent.most_bytes), job, 0, job.given)


def result_of(done: Transmission[Decoding], job: PictureJob, place: int, references: int) -> DecodeResult:
    found, received = done.decoded, pack(received_stream(job.stream, done, place))
    gap = gap_of(job.stream, found) if found.faults[place] else None
    if gap is not None and not job.salvage:
        raise shortfall(next(iter(found.faults[place].values())), [gap])
    image, ideal_bits = found.image(place, job.extent.scale), found.ideal_bits[place] + 1e-6
    if (sketch := job.stream.header.sketch) and job.extent.scale == 1 and found.is_whole(place):
        image = torch.from_numpy(within(sketch, plain_picture(found.indices[place]), image.cpu().numpy())).to(image)
    return DecodeResult(
        image,
        received,
        done.requests,
        *found.shifts(place, [each.number for each in job.references], references),
        block_bits=ideal_bits * (8 * len(received) / ideal_bits.sum()),
        unverified=(*found.faults[place], *found.guessed),
        request=pack_gaps("request", [gap]) if gap else None,
        write_file=partial(_standalone, job.stream.header, found.indices[place]) if found.is_whole(place) else None,
    )


def _standalone(header: Header, indices: Quantised) -> bytes:
    return pack(camera_file(header, None, indices))
