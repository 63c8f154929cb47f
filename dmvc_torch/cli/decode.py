"""dmvc decode"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import (
    DeviceOption,
    DictionaryOption,
    JsonFlag,
    PoseOption,
    PriorOption,
    References,
    files_of,
)
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.files import require_writable, write_files
from dmvc_torch.formats.pictures import output_format, picture_bytes


def decode(
    stream: Annotated[Path, Argument(help="A buffer, or a received stream.")],
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")],
    ref: References = None,
    save_received: Annotated[Path | None, Option(help="Write what was asked for. Its size is the rate.")] = None,
    save_disparity: Annotated[Path | None, Option(help="Write a picture of the learned disparities.")] = None,
    device: DeviceOption = "cpu",
    prior: PriorOption = None,
    pose: PoseOption = None,
    dictionary: DictionaryOption = None,
    search: Annotated[
        list[str] | None,
        Option(metavar="LEAST:MOST", help="em: fix the horizontal range in pixels, for all references or for each."),
    ] = None,
    half_pixel: Annotated[
        bool | None, Option("--half-pixel/--whole-pixel", help="em: where candidates lie. Default: half.")
    ] = None,
    reconstruction: Annotated[str | None, Option(help="em: nearest, one or multi. Default: one.")] = None,
    oracle: Annotated[
        str | None, Option(metavar="ORIGINAL", help="em, for comparisons only: take the disparities from the original.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Decode a view, with the other views as references.

    Example: dmvc decode right.dmvc --ref left.png -o decoded.png --save-received received.dmvc
    """
    references = ref or []
    pictures = [path for path in (output, save_disparity) if path]
    inputs = files_of(stream, *references, oracle, prior, dictionary)
    require_writable([path for path in (*pictures, save_received) if path], inputs)
    for path in pictures:
        output_format(path)
    if save_disparity and not references:
        raise DmvcError("--save-disparity needs a reference")

    spans = [_span(text) for text in search] if search else None
    options = dmvc_torch.DecodeOptions(
        search=spans, half_pixel=half_pixel, reconstruction=reconstruction, oracle=oracle
    )
    with progress_bar("decoding") as show:
        result = dmvc_torch.decode(
            stream,
            references,
            prior=prior,
            pose=pose,
            dictionary=dictionary,
            options=options,
            device=device,
            on_step=lambda s: show(s.done, s.total, s.stage),
        )

    files = {output: picture_bytes(result.image.cpu().numpy(), output)}
    if save_received:
        files[save_received] = result.received
    if save_disparity:
        files[save_disparity] = picture_bytes(dmvc_torch.viz.disparity_picture(result).numpy(), save_disparity)
    write_files(files)
    _, height, width = result.image.shape
    figures = {
        "output": str(output),
        "width": width,
        "height": height,
        "received_bytes": len(result.received),
        "bits_per_pixel": result.bits_per_pixel,
        "requests": result.requests,
        "oracle": oracle is not None,
    }
    line = f"{len(result.received)} bytes received, {result.bits_per_pixel:.4f} bits per pixel"
    label = " (with the disparity oracle: not a real rate)" * (oracle is not None)
    report(figures, f"{output}: {width}x{height}, {line}, {result.requests} requests{label}", as_json)


def _span(text: str) -> tuple[int, int]:
    least, _, most = text.partition(":")
    try:
        return int(least), int(most)
    except ValueError:
        raise DmvcError(f"--search takes two whole numbers as LEAST:MOST, such as -60:0, not {text!r}") from None
