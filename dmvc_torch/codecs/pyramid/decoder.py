"""The `pyramid` decoder: it checks a stream and its references, runs the loop, and builds the result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.pyramid.checkpoints import load_prior, prior_bytes, shared_prior
from dmvc_torch.codecs.pyramid.guide import find_geometry
from dmvc_torch.codecs.pyramid.jobs import PictureJob, batch_of, decode_job, job_of, result_of, views_of
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.codecs.pyramid.members import require_no_member
from dmvc_torch.codecs.pyramid.reception import Extent, may_be_blind
from dmvc_torch.codecs.pyramid.rig import decode_rig
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult, PictureDecoder
from dmvc_torch.exchange.channel import source_for, transmission_of
from dmvc_torch.streams.stream import FULL_CRC_BITS

__all__ = ["decode_batch", "decode_rig", "load_prior", "prepare_picture", "prior_bytes", "shared_prior"]


def prepare_picture(
    inputs: StreamInput,
    prior: object = None,
    salvage: bool = False,
    calibration: object = None,
    pose: object = None,
    **extent: Any,
) -> PictureDecoder:
    require_no_member(inputs.stream.receipt)
    references = References.of(inputs, any_size=True)
    wanted = Extent.of(inputs.stream.form, inputs.stream.receipt, **extent)
    job = job_of(inputs, references, prior, find_geometry(inputs, references, calibration, pose), wanted)
    job = replace(job, salvage=bool(salvage))
    return PictureDecoder(partial(decode_job, job), references.order, job)


def decode_batch(jobs: Sequence[PictureJob], abandoned: Event) -> list[DecodeResult | None]:
    """Decode pictures of one kind as a batch. One that fails is returned as None, to get the slow retries alone."""
    sources = [source_for([job.stream], job.receipt.crc_bits, retries=False) for job in jobs]
    results: list[DecodeResult | None] = [None] * len(jobs)
    due = list(range(len(jobs)))
    while due:
        batch = replace(batch_of(own := [jobs[each] for each in due]), abandoned=abandoned)
        found = Decoding(replace(batch, blind=may_be_blind(batch)), [sources[each] for each in due]).run(views_of(own))
        again = []
        for place, (number, job, source) in enumerate((each, jobs[each], sources[each]) for each in due):
            if found.is_verified(place):
                done = transmission_of(found, [job.stream], source, job.receipt)
                results[number] = result_of(done, job, place, job.given)
            elif source.live and source.crc_bits < FULL_CRC_BITS and found.finished and not found.faults[place]:
                source.crc_bits = FULL_CRC_BITS  # a wrong word has passed a short one
                again.append(number)
        due = again
    return results
