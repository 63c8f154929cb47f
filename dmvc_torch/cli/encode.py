"""dmvc encode"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import CodecOption, DictionaryOption, GrayFlag, JsonFlag, MaskOption, files_of
from dmvc_torch.cli.terminal import report
from dmvc_torch.formats.container import DEFAULT_CODEC, DEFAULT_QUALITY, DEFAULT_RESOLUTION
from dmvc_torch.formats.files import require_writable, write_files


def encode(
    picture: Annotated[str, Argument(metavar="INPUT", help="A picture; FILE:left or FILE:right for a stereo photo.")],
    output: Annotated[Path, Option("--output", "-o", help="The buffer to write.")],
    codec: CodecOption = DEFAULT_CODEC,
    quality: Annotated[int, Option(min=1, max=100, help="Higher is better.")] = DEFAULT_QUALITY,
    gray: GrayFlag = False,
    resolution: Annotated[
        int | None, Option(metavar="ROWS", help=f"geometric: of the atoms' grid. Default: {DEFAULT_RESOLUTION}.")
    ] = None,
    independent: Annotated[
        bool, Option("--independent", help="geometric: plain matching pursuit, which needs no reference.")
    ] = False,
    dictionary: DictionaryOption = None,
    mask: MaskOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Code one view, knowing nothing of the others.

    Example: dmvc encode right.png -o right.dmvc --quality 60
    """
    require_writable([output], files_of(picture, dictionary, mask))
    buffer = dmvc_torch.encode(
        picture,
        codec,
        quality,
        gray=gray,
        resolution=resolution,
        independent=independent,
        dictionary=dictionary,
        mask=mask,
    )
    write_files({output: buffer})
    if independent:
        figures = {"output": str(output), "form": "complete", "bytes": len(buffer)}
        report(figures, f"{output}: {len(buffer)} bytes, complete: it decodes with no reference.", as_json)
        return
    report(
        {"output": str(output), "form": "buffer", "buffer_bytes": len(buffer)},
        f"{output}: a buffer of {len(buffer)} bytes. That is not the compressed size: "
        "a decoder asks for only part of it, and reports how much.",
        as_json,
    )
