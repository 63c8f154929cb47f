"""dmvc encode"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import (
    CodecOption,
    DictionaryOption,
    DomainOption,
    GopOption,
    GrayFlag,
    JsonFlag,
    MaskOption,
    SizeOption,
    TableOption,
    files_of,
    names_clip,
    parse_span,
)
from dmvc_torch.cli.terminal import report, terminable
from dmvc_torch.errors import refuse
from dmvc_torch.formats.files import require_writable, write_files
from dmvc_torch.formats.stream import (
    DEFAULT_CODEC,
    DEFAULT_MARGIN,
    DEFAULT_QUALITY,
    DEFAULT_RESOLUTION,
    JOINT,
    MULTITERMINAL,
)


def encode(
    picture: Annotated[
        str,
        Argument(
            metavar="INPUT", help="A picture; FILE:left or FILE:right for a stereo photo; a clip; a folder of frames."
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The buffer to write.")],
    codec: CodecOption = None,
    quality: Annotated[
        int | None, Option(min=1, max=100, help=f"Higher is better. Default: {DEFAULT_QUALITY}.")
    ] = None,
    gray: GrayFlag = False,
    gop: GopOption = None,
    size: SizeOption = None,
    frame_rate: Annotated[
        str | None, Option(metavar="HZ", help="Clips: such as 15 or 30000/1001. Default: the clip's own, or 25.")
    ] = None,
    table: TableOption = None,
    domain: DomainOption = None,
    resolution: Annotated[
        int | None, Option(metavar="ROWS", help=f"geometric: of the atoms' grid. Default: {DEFAULT_RESOLUTION}.")
    ] = None,
    independent: Annotated[
        bool, Option("--independent", help="geometric, multiterminal: a stream that needs no reference.")
    ] = False,
    vectors_only: Annotated[
        bool, Option("--vectors-only", help="multiterminal: no syndromes for the residual.")
    ] = False,
    dictionary: DictionaryOption = None,
    mask: MaskOption = None,
    ref: Annotated[list[str] | None, Option(metavar="FILE", help="joint: the view that the decoder will have.")] = None,
    method: Annotated[str | None, Option(help="joint: proposed, mse-vsbm or fixed. Default: proposed.")] = None,
    block_size: Annotated[
        int | None, Option(metavar="PIXELS", help="joint, fixed: 4, 8, 16 or 32. Default: 8.")
    ] = None,
    search: Annotated[
        str | None,
        Option(
            metavar="LEAST:MOST[,LEAST:MOST]", help="joint: the shifts in x, and in y. Default: found from the pair."
        ),
    ] = None,
    budget_from: Annotated[
        Path | None,
        Option(metavar="RECEIVED", help="Need no feedback: send what this earlier picture needed, and a margin."),
    ] = None,
    margin: Annotated[float | None, Option(metavar="SHARE", help=f"Of a budget. Default: {DEFAULT_MARGIN}.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Code one view or one clip, knowing nothing of the others, unless the codec is joint.

    \b
    Example: dmvc encode right.png -o right.dmvc --quality 60
    """
    if codec == MULTITERMINAL or names_clip(picture, gop, size):
        refuse(
            "a clip", resolution=resolution, dictionary=dictionary, mask=mask, budget_from=budget_from, margin=margin
        )
        refuse("a clip", ref=ref, method=method, block_size=block_size, search=search)
        with terminable():
            count: object = dmvc_torch.encode_clip(
                picture,
                DEFAULT_CODEC if codec is None else codec,
                quality,
                gop=gop,
                gray=gray,
                size=size,
                frame_rate=frame_rate,
                table=table,
                domain=domain,
                output=output,
                independent=independent,
                vectors_only=vectors_only,
            )
    else:
        refuse("a picture", frame_rate=frame_rate, table=table, domain=domain, vectors_only=vectors_only)
        require_writable([output], files_of(picture, dictionary, mask, budget_from, *ref or []))
        buffer = dmvc_torch.encode(
            picture,
            codec,
            quality,
            gray=gray,
            resolution=resolution,
            independent=independent,
            dictionary=dictionary,
            mask=mask,
            reference=ref,
            method=method,
            search=None if search is None else [parse_span(each) for each in search.split(",")],
            block_size=block_size,
            budget_from=budget_from,
            margin=margin,
        )
        write_files({output: buffer})
        count = len(buffer)
    if budget_from is not None:
        figures, line = {"form": "budgeted", "bytes": count}, f"{count} bytes, budgeted: it needs no feedback."
    elif independent or codec == JOINT:
        figures = {"form": "complete", "bytes": count}
        line = f"{count} bytes, complete: it decodes with {'no' if independent else 'that'} reference."
    else:
        figures = {"form": "buffer", "buffer_bytes": count}
        line = (
            f"a buffer of {count} bytes. That is not the compressed size: "
            "a decoder asks for only part of it, and reports how much."
        )
    report({"output": str(output), **figures}, f"{output}: {line}", as_json)
