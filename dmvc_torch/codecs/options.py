"""A decoder's options."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from dmvc_torch.errors import DmvcError


@dataclass(frozen=True, kw_only=True)
class DecodeOptions:
    """Options of the `em` decoder. None leaves the choice to the decoder, or to the received stream."""

    # (least, most) in pixels: horizontal, for all references or each; for a clip, of its motion along both axes
    search: Sequence[tuple[int, int]] | None = None
    half_pixel: bool | None = None  # whether candidates lie between pixels too; by default for views, not for motion
    reconstruction: str | None = None  # "central", "nearest", "one" (the default) or "multi"
    oracle: object = None  # the original picture or clip, from which the shifts are taken: for comparisons only
    motion: str | None = None  # for a clip: "learned" (the default), "zero" or "interpolated"

    def given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    def require_none(self, codec: str) -> None:
        refuse(codec, **{name: getattr(self, name) for name in self.given()})


def refuse(codec: str, **options: object) -> None:
    """Name the first of another codec's options that is not None."""
    for name, value in options.items():
        if value is not None:
            raise DmvcError(f"the option {name.replace('_', '-')} does not apply to the {codec} codec")
