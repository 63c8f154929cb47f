"""dmvc decode"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import (
    CalibOption,
    DeviceOption,
    DictionaryOption,
    JsonFlag,
    PoseOption,
    PriorOption,
    TokenOption,
    parse_span,
)
from dmvc_torch.cli.decoding import Flags, Order, decode_order
from dmvc_torch.cli.terminal import progress_bar, report, terminable
from dmvc_torch.errors import IncompleteError, refuse
from dmvc_torch.formats.clip_container import holds_clip
from dmvc_torch.formats.manifest import lists_streams
from dmvc_torch.formats.remote import is_url
from dmvc_torch.link.options import DEFAULT_TIMEOUT, LinkOptions


def decode(
    streams: Annotated[
        list[str],
        Argument(
            metavar="STREAM",
            help="A buffer, a received stream or a ws:// address. Several, a folder or a manifest are a batch.",
        ),
    ],
    output: Annotated[
        str,
        Option(
            "--output",
            "-o",
            metavar="PATH",
            help="The picture to write, or a batch's folder. "
            "For a clip: .y4m, .mp4, .mkv, .yuv, a folder, or with multiterminal .h264.",
        ),
    ],
    ref: Annotated[
        list[str] | None,
        Option(
            metavar="FILE",
            help="Another view, or camera. Repeat it for several. In a batch, a folder pairs them by name.",
        ),
    ] = None,
    save_received: Annotated[Path | None, Option(help="Write what was asked for. Its size is the rate.")] = None,
    save_disparity: Annotated[
        Path | None, Option(help="Write a picture of the disparities; with joint, of the quadtree.")
    ] = None,
    device: DeviceOption = "cpu",
    prior: PriorOption = None,
    pose: PoseOption = None,
    dictionary: DictionaryOption = None,
    search: Annotated[
        list[str] | None,
        Option(
            metavar="LEAST:MOST",
            help="em: the horizontal range in pixels, for all references or each; a clip's motion along both axes.",
        ),
    ] = None,
    half_pixel: Annotated[
        bool | None,
        Option("--half-pixel/--whole-pixel", help="em: where candidates lie. Default: half, for motion whole."),
    ] = None,
    reconstruction: Annotated[str | None, Option(help="em: central, nearest, one or multi. Default: one.")] = None,
    oracle: Annotated[
        str | None, Option(metavar="ORIGINAL", help="em, for comparisons only: take the shifts from the original.")
    ] = None,
    motion: Annotated[str | None, Option(help="Clips in em: learned, zero or interpolated. Default: learned.")] = None,
    batch: Annotated[
        int | None, Option(metavar="GOPS", help="Clips in progressive: how many to decode at once.")
    ] = None,
    salvage: Annotated[
        bool,
        Option("--salvage", help="Write what damage or a short budget has spared, name the rest, and exit with 3."),
    ] = False,
    calib: CalibOption = None,
    picture_format: Annotated[
        str | None, Option("--format", help="A batch: the pictures' extension. Default: png.")
    ] = None,
    memory: Annotated[
        str | None, Option(metavar="SIZE", help="A batch: such as 4G. Default: 1G, or half of a GPU's free memory.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="A batch: decode finished outputs again.")] = False,
    token: TokenOption = None,
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help=f"A link: for each request. Default: {DEFAULT_TIMEOUT:g}.")
    ] = None,
    tls_ca: Annotated[Path | None, Option(metavar="FILE", help="A wss:// link: the certificate to trust.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Decode a view, a clip or a batch of them, with the other cameras as references.

    \b
    Example: dmvc decode right.dmvc --ref left.png -o decoded.png --save-received received.dmvc
    A batch: dmvc decode streams/ --ref left/ -o decoded/
    A link:  dmvc decode ws://127.0.0.1:8765/right.dmvc --ref left.png -o decoded.png
    """
    spans = [parse_span(text) for text in search] if search else None
    options = dmvc_torch.DecodeOptions(
        search=spans, half_pixel=half_pixel, reconstruction=reconstruction, oracle=oracle, motion=motion
    )
    link = None
    if (token, timeout, tls_ca) != (None, None, None):
        link = LinkOptions(token=token, timeout=DEFAULT_TIMEOUT if timeout is None else timeout, tls_ca=tls_ca)
    flags = Flags(device, prior, dictionary, options, salvage, link, batch, calib)
    order = Order(streams[0], ref or [], pose, Path(output), save_received, save_disparity)
    with terminable():
        if _is_batch(streams, order.references, output):
            from dmvc_torch.cli.batch import Batch, decode_many

            decode_many(Batch(streams, order, picture_format or "png", memory, overwrite), flags, as_json)
            return
        refuse("a single stream", format=picture_format, memory=memory, overwrite=overwrite)
        with progress_bar("decoding") as show:
            done = decode_order(order, flags, show)
    report(done.figures, done.line, as_json)
    if done.shortfall:
        raise IncompleteError(done.shortfall)


def _is_batch(streams: list[str], references: Sequence[str], output: str) -> bool:
    """A pattern may match one stream, so a picture that has folders for its output or references is a batch too."""
    if len(streams) > 1 or lists_streams(streams[0]):
        return True
    paired = any(Path(each).is_dir() for each in references) and not Path(output).suffix
    return (paired or output.endswith(("/", os.sep))) and not is_url(streams[0]) and not holds_clip(Path(streams[0]))
