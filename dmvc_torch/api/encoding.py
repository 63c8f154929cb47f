"""`encode` for single pictures. It imports torch only for a codec that needs it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.codecs.camera_inputs import PictureInput, as_grey, as_pixels, picture_name
from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import DEFAULT_QUALITY, Use, as_quality
from dmvc_torch.codecs.table import DEFAULT_CODEC, accepted, codec_named
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.exchange.budget import cut_to_budget, require_budget
from dmvc_torch.media.pictures import is_video
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import Header

if TYPE_CHECKING:
    from dmvc_torch.codecs.inputs import DictionarySource, Picture
    from dmvc_torch.mrf.costs import Span


def encode(
    image: Picture,
    codec: str | None = None,
    quality: int | None = None,
    *,
    psnr: float | None = None,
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
        codec: The codec's name. The default is "pyramid", or `budget_from`'s.
        quality: From 1 to 100. The default is 50, or that of `budget_from`.
        psnr: For `pyramid`, in place of a quality: the decibels that the picture must reach, over all channels.
        gray: Keep only luma.
        resolution: For `geometric`: the rows of the atoms' grid, 128 by default.
        independent: For `geometric`: write a complete stream, which needs no reference and no feedback.
        dictionary: For `geometric`: a `sphere.Dictionary`, a checkpoint or a name, in place of "sphere-2".
        mask: For `geometric`: a panorama that is white where the camera sees.
        reference: For `joint`: the view that the decoder will have.
        method: For `joint`: "proposed", "mse-vsbm" or "fixed".
        search: For `joint`: the (least, most) shift in x, or one such pair for x and one for y.
        block_size: For `joint` with the method "fixed": 4, 8, 16 or 32.
        budget_from: The received stream of an earlier picture of this camera. The result then needs no feedback:
            each word has the parity that it needed in that picture, and a margin.
        margin: That margin as a share: by default 0.07 in `pyramid`, and else 0.2.
        **more: Further options that the codec declares.

    Returns:
        The camera's buffer, which holds all that a decoder could ask for. In `pyramid` it is a compressed picture by
        itself. The rate with other views is the size of `DecodeResult.received`.

    Raises:
        DmvcError: If the image cannot be read, a value is out of range, or an option does not apply to the codec.

    Example:
        >>> import dmvc_torch
        >>> buffer = dmvc_torch.encode("right.png", quality=60)
        >>> buffer[:4]
        b'DMVC'
    """
    if psnr is not None:
        refuse("--psnr, which chooses the quality", quality=quality, budget_from=budget_from)
    earlier, budget = None, picture_name(budget_from, "the stream")
    if budget_from is not None:
        with open_source(budget_from) as source:
            require_budget((earlier := source.picture()).form, earlier.receipt, budget)
    elif margin is not None:
        raise DmvcError("a margin needs a budget (--budget-from)")
    if codec is None:
        codec = DEFAULT_CODEC if earlier is None else earlier.header.codec.name
    if quality is None:
        quality = DEFAULT_QUALITY if earlier is None else earlier.header.quality
    if not (chosen := codec_named(codec)).pictures:
        raise DmvcError(f"the codec {codec!r} codes only clips; in Python, use encode_clip")
    more |= {"resolution": resolution, "independent": independent, "dictionary": dictionary, "mask": mask}
    more |= {"reference": reference, "method": method, "search": search, "block_size": block_size, "psnr": psnr}
    options = accepted(chosen, Use.ENCODE, more | {"budget_from": budget_from})
    if options.pop("budget_from", None) is not None and earlier is not None and chosen.compact:
        options.setdefault("adaptive", earlier.header.adaptive)
    try:
        picture, tags = as_pixels(image, "the image")
    except DmvcError as error:
        if getattr(image, "ndim", 0) == 4:
            raise DmvcError(f"{error}; for a clip, use encode_clip, and for a batch encode_batch") from None
        if is_video(image):
            raise DmvcError(f"{error}; for a clip, use encode_clip") from None
        raise
    picture, tags = (as_grey(picture), tags.in_grey()) if gray else (picture, tags)
    header = Header(chosen, picture.shape[2], picture.shape[1], len(picture) == 3, as_quality(quality), 0, tags)
    with arithmetic_of(chosen):
        stream = chosen.encoder.encode_picture(
            PictureInput(picture, header, picture_name(image, "the image")), **options
        )
    cut = chosen.encoder.cut_to_budget if chosen.compact else cut_to_budget
    return pack(stream if earlier is None else cut(stream, earlier, margin, budget))


def encode_batch(
    images: Iterable[Picture], codec: str | None = None, quality: int | None = None, **options: Any
) -> list[bytes]:
    """Encode several views, each by itself.

    Args:
        images: A tensor [B, C, H, W] as a `DataLoader` gives it, or a list of what `encode` takes.
        codec: As for `encode`.
        quality: As for `encode`.
        **options: The other keywords of `encode`.

    Returns:
        A buffer for each view, as `decode_batch` takes them.

    Raises:
        DmvcError: If `images` is no batch, or as `encode` does.

    Example:
        >>> import torch, dmvc_torch
        >>> right, left = torch.rand(2, 4, 3, 16, 16)
        >>> results = dmvc_torch.decode_batch(dmvc_torch.encode_batch(right), left)
        >>> torch.stack([each.image for each in results]).shape
        torch.Size([4, 3, 16, 16])
    """
    if isinstance(images, str | bytes) or not isinstance(images, Iterable) or getattr(images, "ndim", 4) != 4:
        raise DmvcError("encode_batch takes a tensor [B, C, H, W] or a list of pictures; for one, use encode")
    return [encode(image, codec, quality, **options) for image in images]


def arithmetic_of(codec: Codec) -> AbstractContextManager[None]:
    if codec.torch_free:
        return nullcontext()
    from dmvc_torch.precision import ieee_float32

    return ieee_float32()
