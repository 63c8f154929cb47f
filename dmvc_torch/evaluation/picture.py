"""A picture's rate-distortion curve, beside those of standard codecs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dmvc_torch.api.encoding import encode
from dmvc_torch.api.pictures import decode
from dmvc_torch.codecs.inputs import DictionarySource, Picture, PoseSource, Prior, as_list, as_picture
from dmvc_torch.codecs.options import Use, as_quality
from dmvc_torch.codecs.references import as_references
from dmvc_torch.codecs.table import DEFAULT_CODEC, accepted, codec_named
from dmvc_torch.errors import DmvcError
from dmvc_torch.evaluation.anchors import ANCHORS
from dmvc_torch.evaluation.curves import Curve, Evaluation, bd_rate, measure
from dmvc_torch.evaluation.dataset import dataset_at, evaluate_scenes
from dmvc_torch.transform.colour import to_grey


def evaluate(
    image: Picture,
    references: Sequence[Picture] | Picture = (),
    *,
    codec: str = DEFAULT_CODEC,
    qualities: Sequence[int] = (20, 40, 60, 80),
    gray: bool = False,
    prior: Prior | None = None,
    pose: PoseSource | Sequence[PoseSource] | None = None,
    dictionary: DictionarySource | None = None,
    device: str | None = None,
    on_step: Callable[[int, int, str], None] | None = None,
    **more: Any,
) -> Evaluation:
    """Measure real bytes against PSNR, beside JPEG, AVIF and HEVC intra.

    The bytes are those of the received stream, and the picture is decoded from them alone. PSNR is over RGB, or over
    luma for a grey picture; for a codec of panoramas it is weighted by area on the sphere.

    Args:
        image: The view to code, in any form that `encode` takes; or, with no references, the folder of a dataset.
        references: The other views.
        codec: The codec's name.
        qualities: One for each point of the curve.
        gray: Keep only luma.
        prior: As for `decode`.
        pose: As for `decode`.
        dictionary: As for `encode` and `decode`.
        device: Where to decode.
        on_step: Called with (done, total, name) before each point and each anchor.
        **more: Further options that the codec declares.

    Returns:
        The curves, and the BD-rate against each anchor. For a dataset they are means, and `scenes` has each pair's.

    Raises:
        DmvcError: As `encode` and `decode` do.

    Example:
        >>> import dmvc_torch
        >>> list(dmvc_torch.evaluate("right.png", ["left.png"], qualities=[50]).curves)
        ['dmvc progressive', 'JPEG', 'AVIF', 'HEVC intra']
    """
    if not as_list(references) and (scenes := dataset_at(image)):
        more |= {"codec": codec, "qualities": qualities, "gray": gray, "prior": prior, "pose": pose, "device": device}
        return evaluate_scenes(scenes, evaluate, on_step, dictionary=dictionary, **more)
    picture = as_picture(image, "the image").cpu()
    picture = to_grey(picture) if gray else picture
    others = as_references(as_list(references), picture.shape, picture.device, codec_named(codec).any_reference_size)
    levels = as_qualities(qualities)
    pixels, spherical = picture.numpy(), (chosen := codec_named(codec)).spherical
    options = accepted(chosen, Use.ENCODE | Use.DECODE, more | {"prior": prior, "pose": pose, "dictionary": dictionary})
    encoding = chosen.options_for(Use.ENCODE, options | {"reference": others})
    receive: Callable = partial(decode, references=references, device=device, **chosen.options_for(Use.DECODE, options))
    ours: Curve = []
    anchors: dict[str, Curve] = {}

    def report(name: str) -> None:
        if on_step is not None:
            on_step(len(ours) + len(anchors), len(levels) + len(ANCHORS), name)

    for quality in levels:
        report(f"quality {quality}")
        received = receive(encode(picture, codec, quality, **encoding)).received
        ours.append(measure(quality, len(received), pixels, receive(received).image.cpu().numpy(), spherical))
    for name, anchor in ANCHORS.items():
        report(name)
        anchors[name] = anchor(pixels, spherical)
    return Evaluation(
        {f"dmvc {codec}": ours, **anchors}, {name: bd_rate(curve, ours) for name, curve in anchors.items()}
    )


def as_qualities(qualities: Sequence[int]) -> list[int]:
    if not (levels := sorted({as_quality(quality) for quality in qualities})):
        raise DmvcError("there are no qualities to evaluate")
    return levels
