"""`encode` and `decode`: they check their input, and choose the codec from one table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from dmvc_torch.codecs.em import model as em_model
from dmvc_torch.codecs.em import scheme as em_scheme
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
    received_order,
    reference_name,
)
from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.codecs.progressive import model as progressive_model
from dmvc_torch.codecs.progressive import scheme as progressive_scheme
from dmvc_torch.codecs.progressive.priors import Prior
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.decoder import Job, Model, decode_picture
from dmvc_torch.codecs.wynerziv.encoder import encode_picture
from dmvc_torch.codecs.wynerziv.layout import Layout, Scheme
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import DEFAULT_CODEC, DEFAULT_QUALITY, pack
from dmvc_torch.transform.colour import to_grey


@dataclass(frozen=True)
class Codec:
    scheme: Scheme
    build_model: Callable[[Layout, Inputs], Model]


CODECS = {
    "em": Codec(em_scheme.SCHEME, em_model.build_model),
    "progressive": Codec(progressive_scheme.SCHEME, progressive_model.build_model),
}


def encode(image: Picture, codec: str = DEFAULT_CODEC, quality: int = DEFAULT_QUALITY, *, gray: bool = False) -> bytes:
    """Code one view, knowing nothing of the others. `gray` keeps only its luma.

    Returns the camera's buffer. That holds parity up to the full rate, so its size is not the compressed size:
    see `DecodeResult.received`.
    """
    if codec not in CODECS:
        raise DmvcError(f"unknown codec {codec!r}; choose from {', '.join(CODECS)}")
    picture = as_picture(image, "the image")
    return pack(encode_picture(to_grey(picture) if gray else picture, CODECS[codec].scheme, as_quality(quality)))


def decode(
    stream: StreamSource,
    references: Sequence[Picture] | Picture = (),
    *,
    prior: Prior | None = None,
    options: DecodeOptions | None = None,
    device: str | torch.device | None = None,
    on_step: Callable[[Step], None] | None = None,
) -> DecodeResult:
    """Decode a buffer, asking it for as little parity as the references allow, or a received stream again.

    references: other views of the same size. prior: for `progressive`, in place of the shipped one.
    on_step is called after each word.
    """
    parsed = as_stream(stream)
    given = as_list(references)
    device = as_device(device, given)
    pictures = as_references(given, parsed.header.shape, device)
    fingerprints = [fingerprint(picture) for picture in pictures]
    order = list(range(len(given)))
    if parsed.receipt is not None:
        names = [reference_name(picture, number) for number, picture in enumerate(given)]
        order = received_order(fingerprints, parsed.receipt.fingerprints, names)

    codec = CODECS[parsed.header.codec]
    layout = Layout.of(codec.scheme, parsed.header)
    model = codec.build_model(
        layout, Inputs(parsed, [pictures[i] for i in order], options or DecodeOptions(), device, prior)
    )
    as_given = sorted(range(len(order)), key=order.__getitem__)

    def report(step: Step) -> None:
        if on_step is not None:
            on_step(replace(step, matches=[step.matches[i] for i in as_given]))

    result = decode_picture(Job(parsed, layout, model, tuple(fingerprints[i] for i in order), device, report))
    return replace(result, disparity=result.disparity[as_given], share=result.share[as_given])
