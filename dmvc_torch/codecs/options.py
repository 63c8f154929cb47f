"""How a codec declares its options, and the options that several codecs share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from numbers import Integral
from pathlib import Path
from typing import Any

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.budget import DEFAULT_MARGIN, MARGIN_WITH_REPLIES
from dmvc_torch.streams.stream import SCALES

DEFAULT_QUALITY, DEFAULT_GOP = 50, 8


class Use(Flag):
    """The operations that an option applies to."""

    ENCODE = auto()
    DECODE = auto()
    ENCODE_CLIP = auto()
    DECODE_CLIP = auto()
    EVALUATE = auto()  # `dmvc evaluate` has its flag too


ENCODING, DECODING = Use.ENCODE | Use.ENCODE_CLIP, Use.DECODE | Use.DECODE_CLIP


@dataclass(frozen=True)
class Option:
    """A keyword of the Python API, which is also a flag of the command."""

    name: str
    use: Use
    help: str
    type: Any = str  # of the flag
    metavar: str | None = None  # FILE marks an input, which no output may replace
    flag: str = ""  # where it is not the name; "--on/--off" for a pair
    parse: Callable[[Any], object] | None = None  # from the flag's value to the keyword's
    panel: str = ""  # of the command's help, where it is not the codec's own
    optional: bool = False  # whether a codec that lacks it ignores it, and does not refuse it

    @property
    def flags(self) -> list[str]:
        return (self.flag or f"--{self.name.replace('_', '-')}").split("/")


_PRIOR = "A checkpoint, a shipped name, or a class of your own as FILE.py:CLASS. Default: the shipped one."
PRIOR = Option("prior", DECODING | Use.EVALUATE, _PRIOR, str, "FILE", panel="Priors")
SALVAGE = Option("salvage", DECODING, "Write what survived damage or a short budget; exit with 3.", bool, panel="Main")
_POSE = "A panorama's camera from each --ref: X,Y,Z[,YAW,PITCH,ROLL] in metres and degrees, with z up and y forward."
POSE = Option("pose", Use.DECODE | Use.EVALUATE, _POSE, list[str], "POSE")
_MARGIN = f"A share more. Default: {MARGIN_WITH_REPLIES} for a picture in pyramid, and else {DEFAULT_MARGIN}."
_RATE = "Measure the rate of a camera's file, which is slower. Default: with --save-received, --json or --prior."
COMPACT = (
    Option("psnr", ENCODING, "Take the lowest quality that reaches this PSNR.", float, "DB", panel="Main"),
    Option("scale", DECODING, "2, 4, 8 or 16 times smaller, from fewer bytes.", int, "N", panel="Main"),
    Option("max_bytes", Use.DECODE, "Stop asking at this size, and predict the rest.", int, "N", panel="Main"),
    Option("rate", DECODING, _RATE, bool, flag="--rate/--no-rate", panel="Main", optional=True),
)
BUDGET = (
    Option("budget_from", Use.ENCODE, "Send what this received stream needed.", Path, "FILE", panel="No feedback"),
    Option("margin", Use.ENCODE, _MARGIN, float, "SHARE", panel="No feedback"),
)


@dataclass(frozen=True, kw_only=True)
class DecodeOptions:
    """Options of the `em` decoder. None leaves the choice to the decoder, or to the received stream."""

    # (least, most) in pixels: horizontal, for all references or each; for a clip, of its motion along both axes
    search: Sequence[tuple[int, int]] | None = None
    half_pixel: bool | None = None  # whether candidates lie between pixels too; by default for views, not for motion
    reconstruction: str | None = None  # "central", "nearest", "one" (the default) or "multi"
    oracle: object = None  # the original picture or clip, from which the shifts are taken: for comparisons only
    motion: str | None = None  # for a clip: "learned" (the default), "zero" or "interpolated"


def parse_span(text: str) -> tuple[int, int]:
    least, _, most = text.partition(":")
    try:
        return int(least), int(most)
    except ValueError:
        raise DmvcError(f"--search takes two whole numbers as LEAST:MOST, such as -60:0, not {text!r}") from None


def as_count(value: object, name: str, most: int) -> int:
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise DmvcError(f"{name} must be a whole number from 1 to {most}, not {value!r}")
    return int(value)


def as_quality(quality: object) -> int:
    return as_count(quality, "the quality", 100)


def as_scale(scale: object, received_at: int = 1) -> int:
    """None is the scale that a stream was received at."""
    if scale is None:
        return received_at
    if not isinstance(scale, Integral) or scale not in SCALES:
        raise DmvcError(f"the scale is one of {', '.join(map(str, SCALES))}, not {scale!r}")
    if int(scale) < received_at:
        raise DmvcError(f"the stream was received at --scale {received_at}, so it lacks the levels for {scale}")
    return int(scale)


def decoder_options(bundle: DecodeOptions | None, more: Mapping[str, Any], **named: object) -> dict[str, Any]:
    """Merge a decoder's keywords and the fields of its `DecodeOptions` into one mapping."""
    return named | vars(bundle or DecodeOptions()) | dict(more)
