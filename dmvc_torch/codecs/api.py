"""`encode` and `decode`: they check their input, and choose the codec."""

from collections.abc import Callable, Sequence

import torch

from dmvc_torch.codecs.geometric.dictionaries import DictionarySource, as_dictionary
from dmvc_torch.codecs.geometric.encoder import encode_panorama
from dmvc_torch.codecs.geometric.panoramas import PoseSource, as_mask, as_rows, require_panorama
from dmvc_torch.codecs.inputs import (
    Picture,
    as_list,
    as_picture,
    as_quality,
    as_reference,
    only_reference,
    picture_name,
    require_float64,
)
from dmvc_torch.codecs.joint.encoder import encode_joint
from dmvc_torch.codecs.joint.methods import as_method
from dmvc_torch.codecs.joint.window import as_window
from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.codecs.pictures import BLOCK_CODECS, Settings, prepare
from dmvc_torch.codecs.progressive.priors import Prior
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.sources import StreamSource, open_source
from dmvc_torch.codecs.wynerziv.budget import cut_to_budget, require_budget
from dmvc_torch.codecs.wynerziv.encoder import encode_picture
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.container import pack
from dmvc_torch.formats.pictures import is_video
from dmvc_torch.formats.stream import (
    CODECS,
    DEFAULT_CODEC,
    DEFAULT_QUALITY,
    DEFAULT_RESOLUTION,
    GEOMETRIC,
    JOINT,
    MULTITERMINAL,
)
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.mrf.costs import Span
from dmvc_torch.transform.colour import to_grey


def encode(
    image: Picture,
    codec: str | None = None,
    quality: int | None = None,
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
    budget_from: StreamSource | None = None,
    margin: float | None = None,
) -> bytes:
    """Code one view, knowing nothing of the others. `gray` keeps only its luma.

    Returns the camera's buffer. That holds parity up to the full rate, so its size is not the compressed size:
    see `DecodeResult.received`. The codec is "progressive" by default, and the quality 50.

    budget_from: the received stream of an earlier picture, whose codec and quality are then the default. The result
    needs no feedback: it has as much parity per word as that one, and a share of `margin` more.

    For `geometric` only: resolution is the rows of the atoms' grid, 128 by default. With independent, the stream needs
    no reference and no feedback. dictionary is in place of the shipped one. mask is white where the camera sees.

    For `joint` only, whose stream is complete: reference is the view that the decoder will have. method is "proposed",
    "mse-vsbm", or "fixed" with a block_size. search is the (least, most) shift in x, or one such for x and one for y.
    """
    earlier, budget = None, picture_name(budget_from, "the stream")
    if budget_from is not None:
        with open_source(budget_from) as source:
            require_budget(earlier := source.picture(), budget)
    elif margin is not None:
        raise DmvcError("a margin needs a budget (--budget-from)")
    if codec is None:
        codec = DEFAULT_CODEC if earlier is None else earlier.header.codec
    if quality is None:
        quality = DEFAULT_QUALITY if earlier is None else earlier.header.quality
    if codec not in CODECS:
        raise DmvcError(f"unknown codec {codec!r}; choose from {', '.join(CODECS)}")
    if codec == MULTITERMINAL:
        raise DmvcError(f"the codec {codec!r} codes only clips; in Python, use encode_clip")
    if codec != GEOMETRIC:
        refuse(f"the {codec} codec", resolution=resolution, independent=independent, dictionary=dictionary, mask=mask)
    if codec not in BLOCK_CODECS:
        refuse(f"the {codec} codec", budget_from=budget_from)
    if codec != JOINT:
        refuse(f"the {codec} codec", ref=reference, method=method, search=search, block_size=block_size)
    try:
        picture = as_picture(image, "the image")
    except DmvcError as error:
        if getattr(image, "ndim", 0) == 4 or is_video(image):
            raise DmvcError(f"{error}; for a clip, use encode_clip") from None
        raise
    level = as_quality(quality)
    picture = to_grey(picture) if gray else picture
    if codec == JOINT:
        chosen, (other, name) = as_method(method, block_size), only_reference(as_list(reference), "encoder")
        window = None if search is None else as_window(search, picture.shape[1:])
        require_float64(picture.device, "the joint codec")
        return pack(
            encode_joint(picture, as_reference(other, name, picture.shape, picture.device), level, chosen, window)
        )
    if codec != GEOMETRIC:
        buffer = encode_picture(picture, BLOCK_CODECS[codec].scheme, level)
        return pack(buffer if earlier is None else cut_to_budget(buffer, earlier, margin, budget))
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
    salvage: bool = False,
    link: LinkOptions | None = None,
) -> DecodeResult:
    """Decode a buffer, asking it for as little parity as the references allow, or a received stream again.

    references: other views of the same size. prior: for `progressive`, in place of the shipped one.
    pose: for `geometric`, the coded camera as seen from each reference. dictionary: the encoder's.
    on_step is called after each word. salvage: guess the words that do not decode; see `DecodeResult.unverified`.
    link: for a stream at a ws:// or wss:// address.
    """
    settings = Settings(prior, dictionary, options or DecodeOptions(), device, bool(salvage))
    with open_source(stream, link) as source:
        return source.with_traffic(prepare(source.picture(), references, pose, settings).alone(on_step))
