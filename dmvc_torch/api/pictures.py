"""`encode` and `decode` for single pictures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.codecs import inputs
from dmvc_torch.codecs.inputs import DictionarySource, Picture, PoseSource, Prior, as_list, as_picture, picture_name
from dmvc_torch.codecs.options import DEFAULT_QUALITY, DecodeOptions, Use, as_quality, decoder_options
from dmvc_torch.codecs.results import DecodeResult, PictureDecoder, Step
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, accepted, codec_named
from dmvc_torch.codecs.wynerziv.budget import cut_to_budget, require_budget
from dmvc_torch.devices import Device, decoding_device
from dmvc_torch.errors import DmvcError
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.pictures import is_video
from dmvc_torch.mrf.costs import Span
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import Header, Stream
from dmvc_torch.transform.colour import to_grey


@ieee_float32()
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
    **more: Any,
) -> bytes:
    """Encode one view, without any knowledge of the other cameras.

    Args:
        image: A path, a PIL image, an array [H, W] or [H, W, C], or a tensor [C, H, W]; uint8, uint16, or floats
            in 0..1.
        codec: The codec's name. The default is "progressive", or that of `budget_from`.
        quality: From 1 to 100. The default is 50, or that of `budget_from`.
        gray: Keep only luma.
        resolution: For `geometric`: the rows of the atoms' grid, 128 by default.
        independent: For `geometric`: write a complete stream, which needs no reference and no feedback.
        dictionary: For `geometric`: a `sphere.Dictionary`, a checkpoint or a name, in place of "sphere-1".
        mask: For `geometric`: a panorama that is white where the camera sees.
        reference: For `joint`: the view that the decoder will have.
        method: For `joint`: "proposed", "mse-vsbm" or "fixed".
        search: For `joint`: the (least, most) shift in x, or one such pair for x and one for y.
        block_size: For `joint` with the method "fixed": 4, 8, 16 or 32.
        budget_from: The received stream of an earlier picture of this camera. The result then needs no feedback:
            each word has the parity that it needed in that picture, and a margin.
        margin: That margin as a share, 0.2 by default.
        **more: Further options that the codec declares.

    Returns:
        The camera's buffer. It holds parity up to the full rate, so its size is not the compressed size; that is the
        size of `DecodeResult.received`.

    Raises:
        DmvcError: If the image cannot be read, a value is out of range, or an option does not apply to the codec.

    Example:
        >>> import dmvc_torch
        >>> buffer = dmvc_torch.encode("right.png", quality=60)
        >>> buffer[:4]
        b'DMVC'
    """
    earlier, budget = None, picture_name(budget_from, "the stream")
    if budget_from is not None:
        with open_source(budget_from) as source:
            require_budget(earlier := source.picture(), budget)
    elif margin is not None:
        raise DmvcError("a margin needs a budget (--budget-from)")
    if codec is None:
        codec = DEFAULT_CODEC if earlier is None else earlier.header.codec.name
    if quality is None:
        quality = DEFAULT_QUALITY if earlier is None else earlier.header.quality
    if not (chosen := codec_named(codec)).pictures:
        raise DmvcError(f"the codec {codec!r} codes only clips; in Python, use encode_clip")
    more |= {"resolution": resolution, "independent": independent, "dictionary": dictionary, "mask": mask}
    more |= {"reference": reference, "method": method, "search": search, "block_size": block_size}
    options = accepted(chosen, Use.ENCODE, more | {"budget_from": budget_from})
    options.pop("budget_from", None)
    try:
        picture = as_picture(image, "the image")
    except DmvcError as error:
        if getattr(image, "ndim", 0) == 4 or is_video(image):
            raise DmvcError(f"{error}; for a clip, use encode_clip") from None
        raise
    picture = to_grey(picture) if gray else picture
    header = Header(chosen, picture.shape[2], picture.shape[1], len(picture) == 3, as_quality(quality), 0)
    stream = chosen.encoder.encode_picture(
        inputs.PictureInput(picture, header, picture_name(image, "the image")), **options
    )
    return pack(stream if earlier is None else cut_to_budget(stream, earlier, margin, budget))


@ieee_float32()
def decode(
    stream: StreamSource,
    references: Sequence[Picture] | Picture = (),
    *,
    prior: Prior | None = None,
    pose: PoseSource | Sequence[PoseSource] | None = None,
    dictionary: DictionarySource | None = None,
    options: DecodeOptions | None = None,
    device: Device = None,
    on_step: Callable[[Step], None] | None = None,
    salvage: bool = False,
    link: LinkOptions | None = None,
    **more: Any,
) -> DecodeResult:
    """Decode one view, asking its buffer for as little parity as the references allow.

    Args:
        stream: A buffer or a received stream: bytes, a path, or a ws:// or wss:// address.
        references: Other views of the scene, in any form that `encode` takes.
        prior: For `progressive`: a module, a checkpoint or a name, in place of "stereo-1".
        pose: For `geometric`: the coded camera in the frame of each reference.
        dictionary: For `geometric`: the encoder's dictionary.
        options: For `em`: its search and its reconstruction.
        device: Where to decode. The default is the device of the references, or the CPU.
        on_step: Called with a `Step` after each word.
        salvage: Guess the words that do not decode, and list them in `DecodeResult.unverified`.
        link: The token, the timeout and the certificate for an address.
        **more: Further options that the codec declares.

    Returns:
        The picture, with the received stream, whose size is the rate.

    Raises:
        DmvcError: If the stream is damaged, a reference does not fit it, or an option does not apply to its codec.

    Example:
        >>> import dmvc_torch
        >>> buffer = dmvc_torch.encode("right.png")
        >>> result = dmvc_torch.decode(buffer, ["left.png"])
        >>> len(result.received) < len(buffer)
        True
    """
    more = decoder_options(options, more, prior=prior, pose=pose, dictionary=dictionary, salvage=salvage)
    with open_source(stream, link) as source:
        return source.with_traffic(prepare(source.picture(), references, device, more).decode(on_step))


def prepare(stream: Stream, references: object, device: Device, options: Mapping[str, Any]) -> PictureDecoder:
    """Have the stream's codec check its inputs. An empty list of poses counts as none."""
    codec, given = CODECS[stream.header.codec.name], as_list(references)
    if isinstance(pose := options.get("pose"), list | tuple) and not pose:
        options = {**options, "pose": None}
    options = accepted(codec, Use.DECODE, options)
    return codec.decoder.prepare_picture(inputs.StreamInput(stream, given, decoding_device(device, given)), **options)
