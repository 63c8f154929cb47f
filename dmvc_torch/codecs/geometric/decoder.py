"""The decoder's loop: for each stage, infer the atoms from the references, verify them, and warp again."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from threading import Event

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.job import PanoramaJob
from dmvc_torch.codecs.geometric.model import Model, references_of
from dmvc_torch.codecs.geometric.output import by_block, draw
from dmvc_torch.codecs.geometric.syntax import check_atoms
from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.poses import as_poses, require_poses
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult, OnStep, PictureDecoder, Step
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.exchange.channel import (
    Transmission,
    bits_sent,
    exchange,
    source_for,
    transmission_of,
)
from dmvc_torch.exchange.nodes import SymbolNodes, code_for, to_indices
from dmvc_torch.ldpc import Word
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.layered_decoder import LayeredPolicy
from dmvc_torch.ldpc.rate_control import RequestPolicy
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.ldpc.word_decoder import IterationPolicy
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import StoredWord

# A member's bits hang together, so they need to hear of each other every few iterations.
_POLICY = RequestPolicy(
    0.9,
    ((0.0, 0.03),),
    IterationPolicy(iterations=2, active_below=30, gain=0.01, patience=6, damping=0.2, quiet=math.inf),
    layered=LayeredPolicy(1, frozen_from=30, idle_from=30, progress=0.01, patience=6, damping=0.2, rounds=200),
)


def prepare_picture(inputs: StreamInput, pose: object = None, dictionary: object = None) -> PictureDecoder:
    poses, count = as_poses(pose), len(inputs.references)
    if inputs.stream.form == "complete":
        if count or poses:
            notice("the stream was coded independently, so no reference or pose was used")
        inputs, poses = replace(inputs, references=[]), []
    require_poses(poses, count)
    references = References.of(inputs)
    poses = poses and [poses[place] for place in references.order]
    job = PanoramaJob.of(inputs, references, poses, dictionary)
    return PictureDecoder(partial(_decode, job), references.order, job)


@torch.no_grad()
def decode_batch(jobs: Sequence[PanoramaJob], abandoned: Event) -> list[DecodeResult | None]:
    """Decode panoramas of one kind together. One that fails its checksum is returned as None, to be retried alone."""
    sources = [source_for([job.stream], job.receipt.crc_bits) for job in jobs]
    return [
        None if model is None else _result(job, transmission_of(model, [job.stream], source, job.receipt))
        for job, source, model in zip(jobs, sources, _decode_stages(jobs, sources, None, abandoned), strict=True)
    ]


@torch.no_grad()
def _decode(job: PanoramaJob, on_step: OnStep | None) -> DecodeResult:
    def decode(source: ParitySource) -> Model | None:
        return _decode_stages([job], [source], on_step, Event())[0]

    return _result(job, exchange([job.stream], job.receipt, decode))


def _decode_stages(
    jobs: Sequence[PanoramaJob], sources: Sequence[ParitySource], on_step: OnStep | None, abandoned: Event
) -> list[Model | None]:
    """Return each panorama's last model, or None if its atoms do not have their checksum."""
    models, correlator = _models(jobs)
    stages = len(jobs[0].stages)
    for number in range(stages):
        if abandoned.is_set():
            return [None] * len(jobs)
        asking = [n for n, job in enumerate(jobs) if job.withheld[number]]
        products: Tensor | list[None] = [None] * len(asking)
        if asking and correlator is not None:
            products = correlator(torch.stack([models[n].expected() for n in asking]))
        probabilities = {
            n: models[n].side_information(*jobs[n].stages[number], own) for n, own in zip(asking, products, strict=True)
        }
        words = [(sources[n], number, _word(jobs[n].stream.words[number], own)) for n, own in probabilities.items()]
        # In float64 every machine takes the live decoder's path, so a replay starts with that.
        found = dict(zip(probabilities, recover_each(words, _POLICY, retrace=True), strict=True))
        for n, (job, model) in enumerate(zip(jobs, models, strict=True)):
            (stage, cosets), members, sent, ideal_bits = job.stages[number], model.number[:0], 0, 0.0
            if isinstance(bits := found.get(n), DmvcError):
                raise bits
            if bits is not None:
                members, sent = (
                    to_indices(bits, cosets.planes) % 2**cosets.planes,
                    bits_sent(job.stream, sources[n], number),
                )
                ideal_bits = float(-probabilities[n].gather(1, members[:, None]).log2().sum())
            model.update(stage, cosets, members)
            if on_step is not None:
                on_step(Step(number + 1, stages, f"atoms up to {stage.stop}", sent, ideal_bits, []))
    checks = (job.stream.header.index_check for job in jobs)
    return [model if check_atoms(model.number) == check else None for model, check in zip(models, checks, strict=True)]


def _models(jobs: Sequence[PanoramaJob]) -> tuple[list[Model], Correlator | None]:
    dictionary = jobs[0].dictionary.to(torch.zeros((), dtype=torch.float64, device=jobs[0].device))
    views = [(*view, job.fields) for job in jobs for view in zip(job.references.pictures, job.poses, strict=True)]
    rows = jobs[0].section.rows
    correlator = Correlator(dictionary, rows) if views else None
    references = iter([] if correlator is None else references_of(views, correlator))
    return [Model(job.fields, dictionary, rows, [next(references) for _ in job.poses]) for job in jobs], correlator


def _word(stored: StoredWord, probabilities: Tensor) -> Word:
    """The word of the members, by their probabilities [atoms, 2**planes]."""
    count, size = probabilities.shape
    nodes = SymbolNodes(probabilities.roll(size // 2, 1), stored.planes)  # it takes indices with a sign
    entropy = float(torch.special.entr(probabilities).sum()) / math.log(2)
    return Word(code_for(count * stored.planes, stored.family), nodes, entropy)


def _result(job: PanoramaJob, done: Transmission[Model]) -> DecodeResult:
    _, height, width = job.stream.header.shape
    image = draw(done.decoded, job.fields, job.references.pictures, height, width)
    return DecodeResult(image, pack(done.received[0]), done.requests, *by_block(done.decoded, height, width))
