"""A picture's rate-distortion curve, beside those of standard codecs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dmvc_torch.codecs.inputs import DictionarySource, Picture, PoseSource, Prior, as_list
from dmvc_torch.codecs.table import DEFAULT_CODEC
from dmvc_torch.errors import DmvcError
from dmvc_torch.evaluation.curves import Evaluation
from dmvc_torch.evaluation.dataset import dataset_at, evaluate_scenes
from dmvc_torch.evaluation.own_codecs import own_codecs
from dmvc_torch.evaluation.scene import Protocol, evaluate_scene

Functions = tuple[Any, ...]  # encode, decode, and perhaps their settings


def evaluate(
    image: Picture,
    references: Sequence[Picture] | Picture = (),
    *,
    codec: str | Functions | Mapping[str, Functions] = DEFAULT_CODEC,
    qualities: Sequence[int] = (20, 40, 60, 80),
    gray: bool = False,
    prior: Prior | Mapping[str, Prior | None] | None = None,
    pose: PoseSource | Sequence[PoseSource] | None = None,
    dictionary: DictionarySource | None = None,
    device: str | None = None,
    on_step: Callable[[int, int, str], None] | None = None,
    together: bool = False,
    crop: str | None = None,
    anchors: bool = True,
    **more: Any,
) -> Evaluation:
    """Measure real bytes against PSNR, beside JPEG, AVIF and HEVC intra.

    The bytes are those of the received stream, and the picture is decoded from them alone. PSNR is over RGB, or over
    luma for a grey picture; for a codec of panoramas it is weighted by area on the sphere.

    Args:
        image: The view to code, in any form that `encode` takes; or, with no references, the folder of a dataset.
        references: The other views.
        codec: The codec's name. Or your own `(encode, decode)`, or several such by their names, which are measured
            beside `pyramid`: `encode(image, setting)` returns bytes, and `decode(stream, references, setting)` the
            picture and the received bytes. Pictures are floats in 0..1, [C, H, W]. The settings are the qualities,
            unless a third item lists them.
        qualities: One for each point of the curve.
        gray: Keep only luma.
        prior: As for `decode`; or several by their names, for a curve each. None stands for the shipped one.
        pose: As for `decode`.
        dictionary: As for `encode` and `decode`.
        device: Where to decode.
        on_step: Called with (done, total, name) before each point and each anchor.
        together: Code the references too, decode all views as a rig, and give the means over them.
        crop: The papers' crop for a dataset: "instereo2k", "cityscapes" or "kitti".
        anchors: Whether to run the standard codecs.
        **more: Further options that the codec declares.

    Returns:
        The curves, and the BD-rate of the first against each other. For a dataset they are means with MS-SSIM too, and
        `scenes` has each pair's.

    Raises:
        DmvcError: As `encode` and `decode` do.

    Example:
        >>> import dmvc_torch
        >>> list(dmvc_torch.evaluate("right.png", ["left.png"], qualities=[50]).curves)
        ['dmvc pyramid', 'JPEG', 'AVIF', 'HEVC intra']
    """
    more |= {"prior": prior, "pose": pose, "dictionary": dictionary}
    codec, own = (codec, {}) if isinstance(codec, str) else (DEFAULT_CODEC, own_codecs(codec, qualities))
    protocol = Protocol(codec, qualities, gray, together, crop, anchors, device=device, options=more, own=own)
    if not as_list(references) and (scenes := dataset_at(image, together)):
        return evaluate_scenes(scenes, protocol, on_step)
    if together and not as_list(references):
        raise DmvcError("--together needs the other views: a dataset, or --ref")
    return evaluate_scene(image, as_list(references), protocol, on_step)
