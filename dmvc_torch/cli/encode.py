"""dmvc encode"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import dmvc_torch
from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import CLIPS, MAIN, described, flag, names_clip
from dmvc_torch.cli.terminal import report, terminable
from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, files_among
from dmvc_torch.errors import refuse
from dmvc_torch.media.files import require_writable, write_files
from dmvc_torch.media.names import RAW_SUFFIXES, InputName, files_of


def encode(
    picture: Annotated[
        str,
        Argument(
            metavar="INPUT",
            help="A picture, a clip, a folder of frames or a pattern. NAME:left, :right, :top or :bottom is one view.",
        ),
    ],
    output: Annotated[Path, flag(MAIN, "The buffer to write.", "FILE", "--output", "-o")],
    codec: arguments.CodecOption = None,
    quality: Annotated[int | None, flag(MAIN, f"Higher is better. Default: {DEFAULT_QUALITY}.", min=1, max=100)] = None,
    gray: arguments.GrayFlag = False,
    as_json: arguments.JsonFlag = False,
    size: arguments.SizeOption = None,
    pixel_format: arguments.PixelFormatOption = None,
    bits: arguments.BitsOption = None,
    gop: arguments.GopOption = None,
    frame_rate: Annotated[str | None, flag(CLIPS, "Such as 30000/1001. Default: the clip's own, or 25.", "HZ")] = None,
    **options: Any,
) -> None:
    """Encode one view or one clip. Only the joint codec needs the other view.

    Example: dmvc encode right.png -o right.dmvc --quality 60
    """
    if size is None and InputName.of(picture).path.suffix.lower() not in RAW_SUFFIXES:
        refuse("an input that is not raw video", pixel_format=pixel_format)
    picture = described(picture, bits, pixel_format, raw=True)
    options["reference"] = options["reference"] and [described(each, bits) for each in options["reference"]]
    if (codec in CODECS and not CODECS[codec].pictures) or names_clip(picture, gop, size):
        options |= {"gop": gop, "gray": gray, "size": size, "frame_rate": frame_rate, "output": output}
        with terminable():
            count: object = dmvc_torch.encode_clip(
                picture, DEFAULT_CODEC if codec is None else codec, quality, **options
            )
    else:
        refuse("a picture", frame_rate=frame_rate)
        require_writable([output], files_of(picture, *files_among(options)))
        write_files({output: (buffer := dmvc_torch.encode(picture, codec, quality, gray=gray, **options))})
        count = len(buffer)
    if options["budget_from"] is not None:
        figures, line = {"form": "budgeted", "bytes": count}, f"{count} bytes, budgeted: it needs no feedback."
    elif options["independent"] or (codec is not None and not CODECS[codec].parity):
        figures = {"form": "complete", "bytes": count}
        line = f"{count} bytes, complete: it decodes with {'that' if options['reference'] else 'no'} reference."
    else:
        figures = {"form": "buffer", "buffer_bytes": count}
        line = (
            f"a buffer of {count} bytes. That is not the compressed size: "
            "a decoder asks for only part of it, and reports how much."
        )
    report({"output": str(output), **figures}, f"{output}: {line}", as_json)
