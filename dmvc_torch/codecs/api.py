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
    as_references,
    as_stream,
    fingerprint,
    picture_name,
    received_order,
    reference_name,
)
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
    MULTITERMINAL,
    pack,
)
from dmvc_torch.formats.pictures import is_video, notice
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
) -> bytes:
    """Code one view, knowing nothing of the others. `gray` keeps only its luma.

    Returns the camera's buffer. That holds parity up to the full rate, so its size is not the compressed size:
    see `DecodeResult.received`.

    For `geometric` only: resolution is the rows of the atoms' grid, 128 by default. With independent, the stream needs
    no reference and no feedback. dictionary is in place of the shipped one. mask is white where the camera sees.
    """
    if codec not in CODECS:
        raise DmvcError(f"unknown codec {codec!r}; choose from {', '.join(CODECS)}")
    if codec == MULTITERMINAL:
        raise DmvcError(f"the codec {codec!r} codes only clips; in Python, use encode_clip")
    if codec != GEOMETRIC:
        refuse(codec, resolution=resolution, independent=independent or None, dictionary=dictionary, mask=mask)
    try:
        picture = as_picture(image, "the image")
    except DmvcError as error:
        if getattr(image, "ndim", 0) == 4 or is_video(image):
            raise DmvcError(f"{error}; for a clip, use encode_clip") from None
        raise
    level = as_quality(quality)
    picture = to_grey(picture) if gray else picture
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
    if parsed.header.codec == GEOMETRIC:
        refuse(GEOMETRIC, prior=prior)
        options.require_none(GEOMETRIC)
    else:
        refuse(parsed.header.codec, pose=poses or None, dictionary=dictionary)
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
