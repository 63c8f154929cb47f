"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dmvc_torch.formats.container import CODECS
from dmvc_torch.formats.pictures import split_side

CodecOption = Annotated[str, Option(help=f"One of: {', '.join(CODECS)}.")]
DeviceOption = Annotated[str, Option(help="A torch device, such as cuda:0.")]
DictionaryOption = Annotated[
    str | None, Option(metavar="FILE", help="geometric: a checkpoint, or uniform. Default: sphere-1.")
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
    str | None, Option(metavar="FILE", help="progressive: a checkpoint, or laplacian. Default: stereo-1.")
]
References = Annotated[list[str] | None, Option(metavar="FILE", help="Another view. Repeat it for several.")]


def files_of(*names: str | Path | None) -> list[Path]:
    """The files behind input arguments, which may be absent or name a view of a stereo photo."""
    return [split_side(name)[0] for name in names if name]
