"""dmvc decode"""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from dmvc_torch.api import origins
from dmvc_torch.api.sources import open_source
from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import BATCHES, LINK, MAIN, RIGS, DeviceOption, JsonFlag, TokenOption, flag, lists_streams
from dmvc_torch.cli.decoding import DecodeTask, Flags, decode_task
from dmvc_torch.cli.inputs import described
from dmvc_torch.cli.modules import files_behind, with_own_prior
from dmvc_torch.cli.pipes import as_files
from dmvc_torch.cli.terminal import progress_bar, report, terminable
from dmvc_torch.codecs.table import files_among
from dmvc_torch.errors import IncompleteError, refuse
from dmvc_torch.link.options import DEFAULT_TIMEOUT, LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.media.staging import Staging
from dmvc_torch.streams.clip_container import holds_clip

_STREAMS = "A buffer, a received stream or a ws:// address. Several, a folder or a manifest are a batch."
_OUTPUT = "The picture to write, or a batch's folder. For a clip: .y4m, .mp4, .mkv, .yuv, .h264, or a folder."
_REFERENCE = "Another view or camera. Repeat it for several. In a batch, a folder pairs them by name."
_OVERWRITE = "Decode finished outputs again, and replace files that are not from the same stream. For rigs too."
_MEMORY = "Such as 4G. Default: 1G, or half of a GPU's free memory."


def decode(
    streams: Annotated[list[str], Argument(metavar="STREAM", help=_STREAMS)],
    output: Annotated[str, flag(MAIN, _OUTPUT, "PATH", "--output", "-o")],
    ref: Annotated[list[str] | None, flag(MAIN, _REFERENCE, "FILE")] = None,
    save_received: Annotated[Path | None, flag(MAIN, "Write what was asked for. Its size is the rate.")] = None,
    save_disparity: Annotated[Path | None, flag(MAIN, "Draw the disparities, or the quadtree.")] = None,
    device: DeviceOption = "cpu",
    as_json: JsonFlag = False,
    together: Annotated[bool, flag(RIGS, "The streams are the cameras of one rig.", None, "--together")] = False,
    follow: Annotated[bool, flag(RIGS, "They are live cameras: decode each new moment.", None, "--follow")] = False,
    moments: Annotated[int | None, flag(RIGS, "End when so many are decoded or skipped.", "N", min=1)] = None,
    weights: arguments.WeightsOption = None,
    pixel_format: arguments.PixelFormatOption = None,
    bits: arguments.BitsOption = None,
    extension: Annotated[str | None, flag(BATCHES, "The extension. Default: png, or y4m.", None, "--format")] = None,
    memory: Annotated[str | None, flag(BATCHES, _MEMORY, "SIZE")] = None,
    overwrite: Annotated[bool, flag(BATCHES, _OVERWRITE, None, "--overwrite")] = False,
    token: TokenOption = None,
    timeout: Annotated[float | None, flag(LINK, f"For each request. Default: {DEFAULT_TIMEOUT:g}.", "SECONDS")] = None,
    tls_ca: Annotated[Path | None, flag(LINK, "For wss://: the certificate to trust.", "FILE")] = None,
    **options: Any,
) -> None:
    """Decode a view, a clip or a batch of them, with the other cameras as references.

    Example: dmvc decode right.dmvc --ref left.png -o decoded.png
    A rig:   dmvc decode left.dmvc right.dmvc --together -o decoded/
    A batch: dmvc decode streams/ --ref left/ -o decoded/
    A link:  dmvc decode ws://127.0.0.1:8765/right.dmvc --ref left.png -o out.png
    """
    link = None
    if (token, timeout, tls_ca) != (None, None, None):
        link = LinkOptions(token=token, timeout=DEFAULT_TIMEOUT if timeout is None else timeout, tls_ca=tls_ca)
    pose, read = options.pop("pose"), [*files_among(options), *files_behind(options["prior"], weights)]
    describe = partial(described, bits=bits, pixel_format=pixel_format)
    flags = Flags(device, link, with_own_prior(options, weights), describe, read, overwrite)
    if not follow:
        refuse("a decode without --follow", moments=moments)
    with terminable(), as_files(*streams, *(ref or []), live=True) as names:
        streams, references = names[: len(streams)], names[len(streams) :]
        task = DecodeTask(streams[0], references, pose, Path(output), save_received, save_disparity)
        if together:
            from dmvc_torch.cli.rig import decode_together, follow_cameras

            refuse("--together", memory=memory)
            extension = extension and extension.lower().lstrip(".")
            if follow:
                return follow_cameras(streams, task, extension, flags, as_json, moments)
            return decode_together(streams, task, extension, flags, as_json)
        refuse("a decode without --together", follow=follow)
        if _is_batch(streams, task.references, output):
            from dmvc_torch.cli.batch import Batch, decode_many

            return decode_many(Batch(streams, task, extension or "png", memory), flags, as_json)
        refuse("a single stream", format=extension, memory=memory, overwrite=overwrite)
        with progress_bar("decoding") as show, Staging() as staging, open_source(task.stream, link) as source:
            done = decode_task(task, source, flags, staging, show)
            origin = origins.Origin(frozenset([origins.identity(source)]))
            origins.record(staging, dict.fromkeys(task.outputs, origin), surely=False)
    report(done.figures, done.line, as_json)
    if done.shortfall:
        raise IncompleteError(done.shortfall)


def _is_batch(streams: list[str], references: Sequence[str], output: str) -> bool:
    """A pattern may match one stream, so a picture that has folders for its output or references is a batch too."""
    if len(streams) > 1 or lists_streams(streams[0]):
        return True
    paired = any(Path(each).is_dir() for each in references) and not Path(output).suffix
    return (paired or output.endswith(("/", os.sep))) and not is_url(streams[0]) and not holds_clip(Path(streams[0]))
