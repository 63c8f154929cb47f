"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.pictures import split_side
from dmvc_torch.formats.stream import CODECS, DEFAULT_CODEC, DEFAULT_GOP

CalibOption = Annotated[
    Path | None, Option(metavar="FILE", help="A Middlebury or KITTI calibration. Default: a rectified pair.")
]
CodecOption = Annotated[str | None, Option(help=f"One of: {', '.join(CODECS)}. Default: {DEFAULT_CODEC}.")]
DeviceOption = Annotated[str, Option(help="A torch device, such as cuda:0.")]
DictionaryOption = Annotated[
    str | None, Option(metavar="FILE", help="geometric: a checkpoint, or uniform. Default: sphere-1.")
]
DomainOption = Annotated[str | None, Option(help="Clips in em: dct or pixel. Default: dct.")]
GopOption = Annotated[
    int | None,
    Option(metavar="N", help=f"Clips: a key frame every N frames. Default: {DEFAULT_GOP}; with multiterminal, 250."),
]
GrayFlag = Annotated[bool, Option("--gray", help="Keep only luma.")]
JsonFlag = Annotated[bool, Option("--json", help="Print the figures as JSON.")]
MaskOption = Annotated[
    str | None, Option(metavar="FILE", help="For a partly covered sphere: a panorama that is white where it is seen.")
]
PoseOption = Annotated[
    list[str] | None,
    Option(
        metavar="X,Y,Z[,YAW,PITCH,ROLL]",
        help="geometric: the coded camera from the reference; metres and degrees, z up, y forward. One per --ref.",
    ),
]
PriorOption = Annotated[
    str | None,
    Option(metavar="FILE", help="progressive: a checkpoint, or laplacian. Default: stereo-1, for clips motion-1."),
]
References = Annotated[list[str] | None, Option(metavar="FILE", help="Another view, or camera. Repeat it for several.")]
SizeOption = Annotated[str | None, Option(metavar="WxH", help="Clips: the size of a raw I420 file.")]
TableOption = Annotated[str | None, Option(help="Clips in em: annex-k or flat. Default: annex-k.")]
TokenOption = Annotated[str | None, Option(help="The secret that a camera asks for. Default: $DMVC_TOKEN.")]


def files_of(*names: str | Path | None) -> list[Path]:
    """The files behind input arguments, which may be absent or name a view of a stereo photo."""
    return [split_side(name)[0] for name in names if name]


def names_clip(name: str, *clip_flags: object) -> bool:
    """Whether an input is a clip: by its content, or because a flag that only clips have was given."""
    from dmvc_torch.formats.video import is_clip

    return any(flag is not None for flag in clip_flags) or is_clip(name)


def parse_span(text: str) -> tuple[int, int]:
    least, _, most = text.partition(":")
    try:
        return int(least), int(most)
    except ValueError:
        raise DmvcError(f"--search takes two whole numbers as LEAST:MOST, such as -60:0, not {text!r}") from None
