"""One picture's stream with its references and options, checked and ready for its codec."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from dmvc_torch.codecs.em import model as em_model
from dmvc_torch.codecs.em import scheme as em_scheme
from dmvc_torch.codecs.geometric.decoder import PanoramaJob, decode_panorama
from dmvc_torch.codecs.geometric.dictionaries import DictionarySource, as_dictionary
from dmvc_torch.codecs.geometric.panoramas import as_poses
from dmvc_torch.codecs.inputs import (
    Inputs,
    as_device,
    as_list,
    as_reference,
    as_references,
    fingerprint,
    only_reference,
    received_order,
    reference_name,
    require_float64,
)
from dmvc_torch.codecs.joint.decoder import decode_joint
from dmvc_torch.codecs.options import DecodeOptions, refuse_options
from dmvc_torch.codecs.progressive import model as progressive_model
from dmvc_torch.codecs.progressive import scheme as progressive_scheme
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.layout import Layout, Scheme
from dmvc_torch.codecs.wynerziv.model import ForTile, Model
from dmvc_torch.codecs.wynerziv.pictures import InTurn, PictureJob, decode_picture
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.pictures import notice
from dmvc_torch.formats.stream import GEOMETRIC, JOINT, Stream

OnStep = Callable[[Step], None]


@dataclass(frozen=True)
class BlockCodec:
    """A codec of DCT blocks. These share one encoder and one decoding loop."""

    scheme: Scheme
    build_model: Callable[[Layout, Inputs], Model]
    merge: Callable[[list], ForTile] = lambda several: partial(InTurn, several)  # the models of a batch, as one


BLOCK_CODECS = {
    "em": BlockCodec(em_scheme.SCHEME, em_model.build_model),
    "progressive": BlockCodec(progressive_scheme.SCHEME, progressive_model.build_model, progressive_model.merge),
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `decode` that a batch shares."""

    prior: object = None
    dictionary: DictionarySource | None = None
    options: DecodeOptions = field(default_factory=DecodeOptions)
    device: str | torch.device | None = None
    salvage: bool = False


@dataclass(frozen=True)
class Prepared:
    """`decode` takes its own path with a picture, unless it is a job for the shared loop."""

    decode: Callable[[OnStep | None], DecodeResult]
    as_given: Sequence[int] = (0,)  # for each reference of the caller, its place in the decoder's order
    job: PictureJob | None = None

    @property
    def kind(self) -> Hashable:
        """Jobs of one kind can be a batch."""
        assert self.job is not None
        return replace(self.job.stream.header, index_check=0), len(self.as_given), self.job.device

    def alone(self, on_step: OnStep | None = None) -> DecodeResult:
        def report(step: Step) -> None:
            assert on_step is not None
            on_step(replace(step, matches=step.matches and [step.matches[place] for place in self.as_given]))

        return self.for_caller(self.decode(on_step and report))

    def for_caller(self, result: DecodeResult) -> DecodeResult:
        order = list(self.as_given)
        return replace(result, disparity=result.disparity[order], share=result.share[order])


def prepare(stream: Stream, references: object, pose: object, settings: Settings) -> Prepared:
    codec, given, poses = stream.header.codec, as_list(references), as_poses(pose)
    if codec not in BLOCK_CODECS:
        refuse(f"the {codec} codec", prior=settings.prior, salvage=settings.salvage)
        refuse_options(f"the {codec} codec", settings.options)
    if codec != GEOMETRIC:
        refuse(f"the {codec} codec", pose=poses or None, dictionary=settings.dictionary)
    device = as_device(settings.device, given)
    if codec == JOINT:
        other, name = only_reference(given, "decoder")
        require_float64(device, "the joint codec")
        reference = as_reference(other, name, stream.header.shape, device)
        return Prepared(lambda _: decode_joint(stream, reference, name))
    if stream.form == "complete":
        if given or poses:
            notice("the stream was coded independently, so no reference or pose was used")
        given, poses = [], []
    if poses and len(poses) != len(given):
        raise DmvcError(
            f"each reference needs one pose, but there are {len(given)} reference(s) and {len(poses)} pose(s)"
        )
    pictures = as_references(given, stream.header.shape, device)
    fingerprints = [fingerprint([picture.cpu().numpy()]) for picture in pictures]
    order = list(range(len(given)))
    if stream.receipt is not None:
        names = [reference_name(picture, number) for number, picture in enumerate(given)]
        order = received_order(fingerprints, stream.receipt.fingerprints, names)
    pictures, marks = [pictures[i] for i in order], tuple(fingerprints[i] for i in order)
    as_given = sorted(range(len(order)), key=order.__getitem__)
    if codec == GEOMETRIC:
        dictionary, poses = as_dictionary(settings.dictionary), poses and [poses[i] for i in order]
        panorama = partial(PanoramaJob, stream, dictionary, pictures, marks, poses, device)
        return Prepared(lambda on_step: decode_panorama(panorama(on_step)), as_given)
    layout = Layout.of(BLOCK_CODECS[codec].scheme, stream.header)
    model = BLOCK_CODECS[codec].build_model(layout, Inputs(stream, pictures, settings.options, device, settings.prior))
    job = PictureJob(stream, layout, model, marks, device, settings.salvage)
    return Prepared(partial(decode_picture, job), as_given, job)
