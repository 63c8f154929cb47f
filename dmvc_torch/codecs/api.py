"""`encode` and `decode`: they check their input, and choose the codec."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from dmvc_torch.codecs.em import model as em_model
from dmvc_torch.codecs.em import scheme as em_scheme
from dmvc_torch.codecs.geometric.decoder import PanoramaJob, decode_panorama
from dmvc_torch.codecs.geometric.dictionaries import DictionarySource, as_dictionary
from dmvc_torch.codecs.geometric.encoder import encode_panorama
from dmvc_torch.codecs.geometric.panoramas import PoseSource, as_mask, as_poses, as_rows, require_panorama
from dmvc_torch.codecs.inputs import (
    Inputs,
    Picture,
    StreamSource,
    as_device,
    as_list,
    as_picture,
    as_quality,
    as_reference,
    as_references,
    as_stream,
    fingerprint,
    picture_name,
    received_order,
    reference_name,
    require_float64,
)
from dmvc_torch.codecs.joint.decoder import decode_joint
from dmvc_torch.codecs.joint.encoder import encode_joint
from dmvc_torch.codecs.joint.methods import as_method
from dmvc_torch.codecs.joint.window import as_window
from dmvc_torch.codecs.options import DecodeOptions, refuse
from dmvc_torch.codecs.progressive import model as progressive_model
from dmvc_torch.codecs.progressive import scheme as progressive_scheme
from dmvc_torch.codecs.progressive.priors import Prior
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.decoder import Job, Model, decode_picture
from dmvc_torch.codecs.wynerziv.encoder import encode_picture
from dmvc_torch.codecs.wynerziv.layout import Layout, Scheme
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import (
    CODECS,
    DEFAULT_CODEC,
    DEFAULT_QUALITY,
    DEFAULT_RESOLUTION,
    GEOMETRIC,
    JOINT,
    MULTITERMINAL,
    pack,
)
from dmvc_torch.formats.pictures import is_video, notice
from dmvc_torch.mrf.costs import Span
from dmvc_torch.transform.colour import to_grey


@dataclass(frozen=True)
class BlockCodec:
    """A codec of DCT blocks. These share one encoder and one decoding loop."""

    scheme: Scheme
    build_model: Callable[[Layout, Inputs], Model]


BLOCK_CODECS = {
    "em": BlockCodec(em_scheme.SCHEME, em_model.build_model),
    "progressive": BlockCodec(progressive_scheme.SCHEME, progressive_model.build_model),
}


def encode(
    image: Picture,
    codec: str = DEFAULT_CODEC,
    quality: int = DEFAULT_QUALITY,
    *,
    gray: bool = False,
    resolution: int | None = None,
    independent: bool = False,
    dictionary: DictionarySource | None = None,
    mask: Picture | None = None,
    reference: Picture | Sequence[Picture] | None = None,
    method: str | None = None,
    search: Span | Sequence[Span] | None = None,
    block_size: int | None = None,
) -> bytes:
    """Code one view, knowing nothing of the others. `gray` keeps only its luma.

    Returns the camera's buffer. That holds parity up to the full rate, so its size is not the compressed size:
    see `DecodeResult.received`.

    For `geometric` only: resolution is the rows of the atoms' grid, 128 by default. With independent, the stream needs
    no reference and no feedback. dictionary is in place of the shipped one. mask is white where the camera sees.

    For `joint` only, whose stream is complete: reference is the view that the decoder will have. method is "proposed",
    "mse-vsbm", or "fixed" with a block_size. search is the (least, most) shift in x, or one such for x and one for y.
    """
    if codec not in CODECS:
        raise DmvcError(f"unknown codec {codec!r}; choose from {', '.join(CODECS)}")
    if codec == MULTITERMINAL:
        raise DmvcError(f"the codec {codec!r} codes only clips; in Python, use encode_clip")
    if codec != GEOMETRIC:
        refuse(codec, resolution=resolution, independent=independent or None, dictionary=dictionary, mask=mask)
    if codec != JOINT:
        refuse(codec, ref=reference, method=method, search=search, block_size=block_size)
    try:
        picture = as_picture(image, "the image")
    except DmvcError as error:
        if getattr(image, "ndim", 0) == 4 or is_video(image):
            raise DmvcError(f"{error}; for a clip, use encode_clip") from None
        raise
    level = as_quality(quality)
    picture = to_grey(picture) if gray else picture
    if codec == JOINT:
        chosen, (other, name) = as_method(method, block_size), _only(as_list(reference), "encoder")
        window = None if search is None else as_window(search, picture.shape[1:])
        require_float64(picture.device, "the joint codec")
        return pack(
            encode_joint(picture, as_reference(other, name, picture.shape, picture.device), level, chosen, window)
        )
    if codec != GEOMETRIC:
        return pack(encode_picture(picture, BLOCK_CODECS[codec].scheme, level))
    require_panorama(picture, picture_name(image, "the image"))
    rows = min(as_rows(DEFAULT_RESOLUTION if resolution is None else resolution), picture.shape[1])
    seen = None if mask is None else as_mask(mask)
    return pack(encode_panorama(picture, level, rows, bool(independent), as_dictionary(dictionary), seen))


def decode(
    stream: StreamSource,
    references: Sequence[Picture] | Picture = (),
    *,
    prior: Prior | None = None,
    pose: PoseSource | Sequence[PoseSource] | None = None,
    dictionary: DictionarySource | None = None,
    options: DecodeOptions | None = None,
    device: str | torch.device | None = None,
    on_step: Callable[[Step], None] | None = None,
) -> DecodeResult:
    """Decode a buffer, asking it for as little parity as the references allow, or a received stream again.

    references: other views of the same size. prior: for `progressive`, in place of the shipped one.
    pose: for `geometric`, the coded camera as seen from each reference. dictionary: the encoder's.
    on_step is called after each word.
    """
    parsed = as_stream(stream)
    given, poses, options = as_list(references), as_poses(pose), options or DecodeOptions()
    if parsed.header.codec not in BLOCK_CODECS:
        refuse(parsed.header.codec, prior=prior)
        options.require_none(parsed.header.codec)
    if parsed.header.codec != GEOMETRIC:
        refuse(parsed.header.codec, pose=poses or None, dictionary=dictionary)
    if parsed.header.codec == JOINT:
        (other, name), device = _only(given, "decoder"), as_device(device, given)
        require_float64(device, "the joint codec")
        return decode_joint(parsed, as_reference(other, name, parsed.header.shape, device), name)
    if parsed.form == "complete":
        if given or poses:
            notice("the stream was coded independently, so no reference or pose was used")
        given, poses = [], []
    if poses and len(poses) != len(given):
        raise DmvcError(
            f"each reference needs one pose, but there are {len(given)} reference(s) and {len(poses)} pose(s)"
        )
    device = as_device(device, as_list(references))
    pictures = as_references(given, parsed.header.shape, device)
    fingerprints = [fingerprint([picture.cpu().numpy()]) for picture in pictures]
    order = list(range(len(given)))
    if parsed.receipt is not None:
        names = [reference_name(picture, number) for number, picture in enumerate(given)]
        order = received_order(fingerprints, parsed.receipt.fingerprints, names)
    pictures, marks = [pictures[i] for i in order], tuple(fingerprints[i] for i in order)
    as_given = sorted(range(len(order)), key=order.__getitem__)

    def report(step: Step) -> None:
        if on_step is not None:
            on_step(replace(step, matches=[step.matches[i] for i in as_given]))

    if parsed.header.codec == GEOMETRIC:
        poses = poses and [poses[i] for i in order]
        result = decode_panorama(
            PanoramaJob(parsed, as_dictionary(dictionary), pictures, marks, poses, device, on_step)
        )
    else:
        codec = BLOCK_CODECS[parsed.header.codec]
        layout = Layout.of(codec.scheme, parsed.header)
        model = codec.build_model(layout, Inputs(parsed, pictures, options, device, prior))
        result = decode_picture(Job([parsed], layout, model, marks, device, on_step and report))
    return replace(result, disparity=result.disparity[as_given], share=result.share[as_given])


def _only(references: list[object], user: str) -> tuple[object, str]:
    """The joint codec's reference, and its name."""
    if len(references) != 1:
        raise DmvcError(f"the joint {user} needs one reference (--ref), but {len(references)} given")
    return references[0], reference_name(references[0], 0)
