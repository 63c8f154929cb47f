"""One picture's job: its checked stream and references, their form for the loop, and its result."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.pyramid import MODEL
from dmvc_torch.codecs.pyramid.analysis import to_opponent
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.checkpoints import generation_for, resolve_prior
from dmvc_torch.codecs.pyramid.fidelity import within
from dmvc_torch.codecs.pyramid.guide import Geometry, guide_of
from dmvc_torch.codecs.pyramid.layout import CHANNELS, Layout
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.codecs.pyramid.mounts import Fitted, MountSearch, fit
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.plain import plain_picture
from dmvc_torch.codecs.pyramid.reception import Extent, camera_file, gap_of, opened, receive, received_stream, shortfall
from dmvc_torch.codecs.pyramid.views import Progress, Views
from dmvc_torch.codecs.pyramid.words import StreamBatch
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.devices import upload
from dmvc_torch.exchange.channel import Transmission, short_crc_bits
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.replies import pack_gaps
from dmvc_torch.streams.stream import Header, Receipt, Stream, is_short_form

_PER_PIXEL, _PER_REFERENCE, _PER_RESULT = 450, 250, 8  # bytes at the peak; estimates, not measured
_WITHOUT_STRIPS = 3  # times as much on a GPU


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
            self.parts.shared_by(self.layout),
            self.stream.header.rateless,
            self.stream.form == "received",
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
        peak = (_PER_PIXEL + _PER_REFERENCE * references) * (1 if self.device.type == "cpu" else _WITHOUT_STRIPS)
        return pixels * peak, pixels * _PER_RESULT * (1 + references)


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
    way = extent.receipt(model, stream.header.rateless, stream.on_link, short_crc_bits(len(stream.words)))
    settings = () if geometry is None else (geometry.fingerprint,)
    receipt = replace(way, fingerprints=references.fingerprints, settings=settings, prior=value)
    return PictureJob(stream, layout, parts, fitted, geometry, receipt, inputs.device, extent)


def batch_of(jobs: Sequence[PictureJob]) -> StreamBatch:
    first = jobs[0]
    streams, layouts = [job.stream for job in jobs], [job.layout for job in jobs]
    return StreamBatch(streams, layouts, first.parts, first.device, finest=first.extent.finest)


def views_of(jobs: Sequence[PictureJob]) -> Views:
    references, mounted = [job.references for job in jobs], partial(_mounted, jobs)
    latest = mounted(references)
    if not (jobs[0].parts.configuration.references.mounted and references[0]):
        return latest
    searches = [[MountSearch(each, job.layout) for each in job.references] for job in jobs]

    def remount(progress: Progress) -> Views:
        nonlocal latest, references
        found = [
            [each.best(progress.level, progress.logs[place], lambda: progress.indices()[place]) for each in row]  # noqa: B023
            for place, row in enumerate(searches)
        ]
        if [each.mount for row in found for each in row] != [each.mount for row in references for each in row]:
            latest = mounted(references := found)
        return latest

    return replace(latest, remount=remount)


def _mounted(jobs: Sequence[PictureJob], references: Sequence[Sequence[Fitted]]) -> Views:
    first, layout, geometry = jobs[0], jobs[0].layout, jobs[0].geometry
    pairs = [(job.geometry, each) for job, row in zip(jobs, references, strict=True) for each in row if job.geometry]
    return replace(
        mounted_views(references, [job.layout for job in jobs], first.device),
        wraps=layout.width == 2 * layout.height or (geometry is not None and geometry.spherical),
        guide=partial(guide_of, pairs, layout, first.device) if pairs else None,
        candidates=geometry and geometry.candidates,
    )


def mounted_views(references: Sequence[Sequence[Fitted]], layouts: Sequence[Layout], device: torch.device) -> Views:
    """Bring the references of each picture to its size, and all of them to the device in one copy."""
    size, fitted = layouts[0].size(0), [each for row in references for each in row]
    if not fitted:
        return Views(torch.zeros(len(layouts), 0, CHANNELS, *size, device=device))
    steps = [layout.step for layout, row in zip(layouts, references, strict=True) for _ in row]
    pictures = np.stack([each.mount.apply(each.pixels, size).numpy() for each in fitted])
    pixels, restored = upload(pictures, device).float(), None
    if any(each.restored is not None for each in fitted):
        better = [
            own if n.restored is None else n.mount.apply(n.restored, size)
            for n, own in zip(fitted, pixels, strict=True)
        ]
        restored = to_opponent(torch.stack(better), steps).unflatten(0, (len(layouts), -1))
    any_grey = any(all(np.array_equal(own[0], each) for each in own[1:]) for own in pictures)
    return Views(to_opponent(pixels, steps).unflatten(0, (len(layouts), -1)), restored=restored, any_grey=any_grey)


def decode_job(job: PictureJob, on_step: Callable[[Step], None] | None = None) -> DecodeResult:
    batch = replace(batch_of([job]), on_step=on_step, salvage=job.salvage)
    return result_of(receive(batch, partial(views_of, [job]), job.receipt, job.extent.most_bytes), job, 0, job.given)


def result_of(done: Transmission[Decoding], job: PictureJob, place: int, references: int) -> DecodeResult:
    found, received = done.decoded, pack(received_stream(job.stream, done, place))
    gap = gap_of(job.stream, found) if found.faults[place] else None
    if gap is not None and not job.salvage:
        raise shortfall(next(iter(found.faults[place].values())), [gap])
    outputs, ideal_bits, scale = found.outputs, found.ideal_bits[place] + 1e-6, job.extent.scale
    if scale > 1:  # the restorer hardly changes the coarse levels
        image = upload(plain_picture(found.indices[place], scale), job.device)
    elif (sketch := job.stream.header.sketch) and found.is_whole(place):
        image = upload(within(sketch, plain_picture(found.indices[place]), outputs.on_host[place]), job.device)
    else:
        image = outputs.pixels[place].clone()
    return DecodeResult(
        image,
        received,
        done.requests,
        *outputs.shifts(place, [each.number for each in job.references], references),
        block_bits=ideal_bits * (8 * len(received) / ideal_bits.sum()),
        unverified=(*found.faults[place], *found.guessed),
        request=pack_gaps("request", [gap]) if gap else None,
        write_file=partial(_standalone, job.stream.header, found.indices[place]) if found.is_whole(place) else None,
    )


def _standalone(header: Header, indices: Quantised) -> bytes:
    return pack(camera_file(header, None, indices))
