"""A decoder's options."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from dmvc_torch.errors import DmvcError


@dataclass(frozen=True, kw_only=True)
class DecodeOptions:
    """Options of the `em` decoder. None leaves the choice to the decoder, or to the received stream."""

    search: Sequence[tuple[int, int]] | None = None  # horizontal (least, most) in pixels, for all references or each
    half_pixel: bool | None = None  # whether candidates lie between pixels too; they do by default
    reconstruction: str | None = None  # "nearest", "one" (the default) or "multi"
    oracle: object = None  # the original picture, from which the disparities are taken: for comparisons only

    def given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    def require_none(self, codec: str) -> None:
        refuse(codec, **{name: getattr(self, name) for name in self.given()})


def refuse(codec: str, **options: object) -> None:
    """Name the first of another codec's options that is not None."""
    for name, value in options.items():
        if value is not None:
            raise DmvcError(f"the option {name.replace('_', '-')} does not apply to the {codec} codec")
