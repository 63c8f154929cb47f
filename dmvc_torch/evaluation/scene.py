"""The rate-distortion curves of one scene: of a view beside its references, or of all views together."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.api.encoding import encode
from dmvc_torch.api.pictures import decode
from dmvc_torch.api.rigs import decode_rig
from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.codecs.options import Use, as_quality
from dmvc_torch.codecs.references import as_references
from dmvc_torch.codecs.results import DecodeResult, Show
from dmvc_torch.codecs.table import accepted, codec_named
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.evaluation.anchors import ANCHORS, FULL_COLOUR, anchors_for
from dmvc_torch.evaluation.curves import Curve, Evaluation, Point, compare, is_trivial, mean_curves, measure
from dmvc_torch.evaluation.own_codecs import OwnCodec
from dmvc_torch.evaluation.protocols import crop_named
from dmvc_torch.evaluation.similarity import LEAST_SIDE, ms_ssim
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.transform.colour import to_grey


@dataclass(frozen=True)
class Protocol:
    """How scenes are scored."""

    codec: str
    qualities: Sequence[int]
    gray: bool = False
    together: bool = False  # whether all views are coded and counted
    crop: str | None = None
    anchors: bool = True
    similarity: bool = False  # whether to measure MS-SSIM too
    device: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # of the codec. Its prior may be several, by their names
    own: Mapping[str, OwnCodec] = field(default_factory=dict)

    def __post_init__(self) -> None:
        as_qualities(self.qualities)
        crop_named(self.crop)
        accepted(codec_named(self.codec), Use.ENCODE | Use.DECODE, self.options)
        if self.together and not codec_named(self.codec).rig_model:
            raise DmvcError(f"the option --together does not apply to the {self.codec} codec")
        if self.together and self.own:
            raise DmvcError("your own functions code one view beside its references, so they cannot be scored together")
        if not (variants := self.variants):
            raise DmvcError("there are no priors to evaluate")
        names = [*self.own, *variants, *ANCHORS, FULL_COLOUR]
        if taken := [name for name in names if names.count(name) > 1]:
            raise DmvcError(f"another curve has the name {taken[0]}")

    @property
    def variants(self) -> dict[str, "Protocol"]:
        """Name the codec's curves, with the protocol of each."""
        if not isinstance(priors := self.options.get("prior"), Mapping):
            return {f"dmvc {self.codec}": self}
        return {
            str(name): replace(self, options={**self.options, "prior": each}, own={}) for name, each in priors.items()
        }


def evaluate_scene(image: object, references: Sequence[object], protocol: Protocol, on_step: Show | None) -> Evaluation:
    """Take the bytes of the received streams, and the pictures from those bytes alone."""
    codec, levels = codec_named(protocol.codec), as_qualities(protocol.qualities)
    if protocol.crop is not None:
        crop = crop_named(protocol.crop)
        image, *references = (
            torch.tensor(crop(as_picture(each, "a view").cpu().numpy())) for each in (image, *references)
        )
    coded = [
        as_picture(each, "the image").cpu() for each in (*references[: protocol.together * len(references)], image)
    ]
    coded = [to_grey(each) if protocol.gray else each for each in coded]
    anchors, views = (
        anchors_for(codec, min(coded, key=len).numpy()) if protocol.anchors else {},
        [dict[str, Curve]() for _ in coded],
    )
    point = partial(_measure, spherical=codec.spherical, similarity=protocol.similarity)
    show, steps = on_step or (lambda *_: None), itertools.count()
    total = (
        sum(len(each.settings) for each in protocol.own.values()) + len(levels) * len(protocol.variants) + len(anchors)
    )
    for name, functions in protocol.own.items():
        others = [as_picture(each, "a reference").cpu() for each in references]
        others = [to_grey(each) if protocol.gray else each for each in others]
        for place, setting in enumerate(functions.settings):
            show(next(steps), total, f"{name}, setting {setting}")
            size, decoded = functions.code(coded[0], others, setting)
            own = point(setting if isinstance(setting, int) else place, size, coded[0].numpy(), decoded.numpy())
            views[0].setdefault(name, []).append(own)
    for (name, variant), quality in itertools.product(protocol.variants.items(), levels):
        show(next(steps), total, f"quality {quality}")
        results = (
            _together(coded, quality, variant)
            if protocol.together
            else [_alone(coded[0], references, quality, variant)]
        )
        for curves, view, result in zip(views, coded, results, strict=True):
            own = point(quality, len(result.received), view.numpy(), result.image.cpu().numpy())
            curves.setdefault(name, []).append(own)
    for name, anchor in anchors.items():
        show(next(steps), total, name)
        for curves, view in zip(views, coded, strict=True):
            curves[name] = anchor(view.numpy(), point)
    counted = [curves for curves, view in zip(views, coded, strict=True) if not is_trivial(view.numpy(), curves)]
    if 0 < len(counted) < len(views):
        notice("left a view out of its scene's mean, since it is blank or comes back exactly")
    return replace(compare(mean_curves(counted or views)), trivial=not counted)


def as_qualities(qualities: Sequence[int]) -> list[int]:
    if not (levels := sorted({as_quality(quality) for quality in qualities})):
        raise DmvcError("there are no qualities to evaluate")
    return levels


def _alone(picture: Tensor, references: Sequence[Any], quality: int, protocol: Protocol) -> DecodeResult:
    codec = codec_named(protocol.codec)
    others = as_references(references, picture.shape, picture.device, codec.any_reference_size)
    options = accepted(codec, Use.ENCODE | Use.DECODE, protocol.options)
    receive: Any = partial(
        decode, references=references, device=protocol.device, **codec.options_for(Use.DECODE, options)
    )
    buffer = encode(picture, codec.name, quality, **codec.options_for(Use.ENCODE, options | {"reference": others}))
    return receive(receive(buffer).received)


def _together(views: Sequence[Tensor], quality: int, protocol: Protocol) -> list[DecodeResult]:
    streams, results = [encode(view, protocol.codec, quality) for view in views], list[DecodeResult]()
    for _ in ("live", "replay"):
        results.clear()
        for outcome in decode_rig(
            {str(n): each for n, each in enumerate(streams, 1)}, device=protocol.device, **protocol.options
        ):
            if isinstance(outcome, DmvcError):
                raise outcome
            results.append(outcome)
        streams = [each.received for each in results]
    return results


def _measure(setting: int, size: int, original: Pixels, decoded: Pixels, spherical: bool, similarity: bool) -> Point:
    point = measure(setting, size, original, decoded, spherical)
    if not similarity or min(original.shape[1:]) < LEAST_SIDE:
        return point
    return replace(point, ms_ssim=float(ms_ssim(*(torch.tensor(each)[None] / 255 for each in (original, decoded)))))
