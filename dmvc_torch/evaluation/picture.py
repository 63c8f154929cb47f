"""One picture through a codec and the anchors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from dmvc_torch.codecs.api import decode, encode
from dmvc_torch.codecs.geometric.dictionaries import DictionarySource
from dmvc_torch.codecs.geometric.panoramas import PoseSource
from dmvc_torch.codecs.inputs import Picture, as_list, as_picture, as_quality, as_references
from dmvc_torch.codecs.progressive.priors import Prior
from dmvc_torch.errors import DmvcError
from dmvc_torch.evaluation.anchors import ANCHORS
from dmvc_torch.evaluation.curves import Curve, bd_rate, measure
from dmvc_torch.formats.stream import DEFAULT_CODEC, GEOMETRIC, JOINT
from dmvc_torch.transform.colour import to_grey


@dataclass(frozen=True)
class Evaluation:
    curves: dict[str, Curve]  # ours first, then the anchors
    bd_rates: dict[str, float | None]  # of ours against each anchor, in percent; negative is fewer bytes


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
) -> Evaluation:
    """Bytes against PSNR, beside JPEG, AVIF and HEVC intra. PSNR is over RGB, or over luma for a grey picture.
    For `geometric`, it is weighted by area on the sphere.

    Our bytes are the received stream's, and our picture is decoded from those. on_step gets (done, total, name).
    """
    picture = as_picture(image, "the image").cpu()
    picture = to_grey(picture) if gray else picture
    others = as_references(as_list(references), picture.shape, picture.device)
    levels = as_qualities(qualities)
    pixels, spherical = picture.numpy(), codec == GEOMETRIC
    receive = partial(decode, references=others, prior=prior, pose=pose, dictionary=dictionary, device=device)
    seen = others if codec == JOINT else None
    ours: Curve = []
    anchors: dict[str, Curve] = {}

    def report(name: str) -> None:
        if on_step is not None:
            on_step(len(ours) + len(anchors), len(levels) + len(ANCHORS), name)

    for quality in levels:
        report(f"quality {quality}")
        received = receive(encode(picture, codec, quality, dictionary=dictionary, reference=seen)).received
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
