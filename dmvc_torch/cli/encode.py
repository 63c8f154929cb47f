"""dmvc encode"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import CLIPS, MAIN, flag
from dmvc_torch.cli.encoding import EncodeTask
from dmvc_torch.codecs.options import DEFAULT_QUALITY


def encode(
    picture: Annotated[
        str,
        Argument(
            metavar="INPUT",
            help="A picture, a clip, a folder, a pattern or -. NAME:left, :right, :top or :bottom is one view.",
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
    EncodeTask(picture, output, codec, quality, gray, as_json, size, pixel_format, bits, gop, frame_rate, options).run()
