"""A decoder's options."""

from collections.abc import Sequence
from dataclasses import dataclass

from dmvc_torch.errors import refuse


@dataclass(frozen=True, kw_only=True)
class DecodeOptions:
    """Options of the `em` decoder. None leaves the choice to the decoder, or to the received stream."""

    # (least, most) in pixels: horizontal, for all references or each; for a clip, of its motion along both axes
    search: Sequence[tuple[int, int]] | None = None
    half_pixel: bool | None = None  # whether candidates lie between pixels too; by default for views, not for motion
    reconstruction: str | None = None  # "central", "nearest", "one" (the default) or "multi"
    oracle: object = None  # the original picture or clip, from which the shifts are taken: for comparisons only
    motion: str | None = None  # for a clip: "learned" (the default), "zero" or "interpolated"


def refuse_options(subject: str, options: DecodeOptions, *names: str) -> None:
    """As `errors.refuse`, for these fields or else for all."""
    given = {name: getattr(options, name) for name in names or vars(options)}
    refuse(subject, whole_pixel=given.get("half_pixel") is False, **given)
