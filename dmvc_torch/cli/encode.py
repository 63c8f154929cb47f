"""dmvc encode"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import BATCHES, CLIPS, MAIN, NO_FEEDBACK, flag
from dmvc_torch.cli.encode_batch import encode_many
from dmvc_torch.cli.encoding import EncodeTask
from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.errors import refuse

_INPUTS = "A picture, a clip, a folder, a pattern or -; or many. NAME:left, :right, :top or :bottom is one view."
_STANDALONE = "With a budget, also keep the camera's own file, from which dmvc reply answers."
_OVERWRITE = "Encode finished outputs again, and replace files that are not from the same input."


def encode(
    inputs: Annotated[list[str], Argument(metavar="INPUT", help=_INPUTS)],
    output: Annotated[str, flag(MAIN, "The file to write, or for many a folder: FOLDER/.", "PATH", "--output", "-o")],
    codec: arguments.CodecOption = None,
    quality: Annotated[int | None, flag(MAIN, f"Higher is better. Default: {DEFAULT_QUALITY}.", min=1, max=100)] = None,
    gray: arguments.GrayFlag = False,
    as_json: arguments.JsonFlag = False,
    size: arguments.SizeOption = None,
    pixel_format: arguments.PixelFormatOption = None,
    bits: arguments.BitsOption = None,
    gop: arguments.GopOption = None,
    frame_rate: Annotated[str | None, flag(CLIPS, "Such as 30000/1001. Default: the clip's own, or 25.", "HZ")] = None,
    save_standalone: Annotated[Path | None, flag(NO_FEEDBACK, _STANDALONE, "PATH")] = None,
    jobs: Annotated[int | None, flag(BATCHES, "Processes. Default: one for each core.", "N", min=1)] = None,
    overwrite: Annotated[bool, flag(BATCHES, _OVERWRITE, None, "--overwrite")] = False,
    **options: Any,
) -> None:
    """Encode a view, a clip, or many of them. Only the joint codec needs the other view.

    Example: dmvc encode right.png -o right.dmvc --quality 60
    Many:    dmvc encode photos/ -o streams/ --psnr 38
    """
    settings = codec, quality, gray, as_json, size, pixel_format, bits, gop, frame_rate, options, save_standalone
    task = EncodeTask(inputs[0], Path(output), *settings)
    if len(inputs) > 1 or task.is_for_many(output):
        return encode_many(inputs, task, jobs, overwrite)
    refuse("a single input", jobs=jobs, overwrite=overwrite)
    task.run()
