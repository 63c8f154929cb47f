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
    batch = replace(batch_of(jobs), abandoned=abandoned)
    found = Decoding(replace(batch, blind=may_be_blind(batch)), sources).run(views_of(jobs))
    return [
        result_of(transmission_of(found, [job.stream], source, job.receipt), job, place, job.given)
        if found.is_verified(place)
        else None
        for place, (job, source) in enumerate(zip(jobs, sources, strict=True))
    ]
