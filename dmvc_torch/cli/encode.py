"""dmvc encode"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.terminal import JsonFlag, report
from dmvc_torch.formats.container import CODECS, DEFAULT_CODEC, DEFAULT_QUALITY
from dmvc_torch.formats.files import require_writable, write_files


def encode(
    picture: Annotated[str, Argument(metavar="INPUT", help="A picture; FILE:left or FILE:right for a stereo photo.")],
    output: Annotated[Path, Option("--output", "-o", help="The buffer to write.")],
    codec: Annotated[str, Option(help=f"One of: {', '.join(CODECS)}.")] = DEFAULT_CODEC,
    quality: Annotated[int, Option(min=1, max=100, help="Higher is better.")] = DEFAULT_QUALITY,
    gray: Annotated[bool, Option("--gray", help="Keep only luma.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Code one view, knowing nothing of the others.

    Example: dmvc encode right.png -o right.dmvc --quality 60
    """
    from dmvc_torch.formats.pictures import split_side

    require_writable([output], [split_side(picture)[0]])
    buffer = dmvc_torch.encode(picture, codec, quality, gray=gray)
    write_files({output: buffer})
    report(
        {"output": str(output), "form": "buffer", "buffer_bytes": len(buffer)},
        f"{output}: a buffer of {len(buffer)} bytes. That is not the compressed size: "
        "a decoder asks for only part of it, and reports how much.",
        as_json,
    )
