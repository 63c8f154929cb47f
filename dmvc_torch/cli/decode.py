"""dmvc decode"""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from dmvc_torch.api import origins
from dmvc_torch.api.replies import Replies
from dmvc_torch.api.sources import open_source
from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import BATCHES, LINK, MAIN, NO_FEEDBACK, RIGS, DeviceOption, JsonFlag, TokenOption, flag
from dmvc_torch.cli.decoding import decode_task
from dmvc_torch.cli.inputs import described
from dmvc_torch.cli.modules import files_behind, with_own_prior
from dmvc_torch.cli.pipes import as_files
from dmvc_torch.cli.requests import forget_request, requested
from dmvc_torch.cli.tasks import DecodeTask, Flags
from dmvc_torch.cli.terminal import progress_bar, report, terminable
from dmvc_torch.codecs.table import files_among
from dmvc_torch.errors import DmvcError, IncompleteError, refuse
from dmvc_torch.link.options import DEFAULT_TIMEOUT, LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.media.manifest import files_in, lists_streams
from dmvc_torch.media.staging import Staging
from dmvc_torch.streams.clip_container import holds_clip
from dmvc_torch.streams.replies import REPLY_SUFFIX

_STREAMS = "A buffer, a received stream or a ws:// address. Several, a folder or a manifest are a batch."
_OUTPUT = "The picture to write, or a batch's folder. For a clip: .y4m, .mp4, .mkv, .yuv, .h264, or a folder."
_REFERENCE = "Another view or camera. Repeat it for several. In a batch, a folder pairs them by name."
_OVERWRITE = "Decode finished outputs again, and replace files that are not from the same stream. For rigs too."
_STANDALONE = "Write the camera's own file, which needs no reference and no weights: the form to archive."
_PLAIN = "Show a camera's file without the networks: fast, and without torch."
_REPLY = "What dmvc reply gave for a budget that fell short. Repeat it, or give a folder."
_REQUEST = "Where a budget that falls short writes its request. Default: OUTPUT.request."
_TOGETHER = "The streams are the cameras of one rig. A folder may have a subfolder for each moment."
_MEMORY = "Such as 4G. Default: 1G, or half of a GPU's free memory."


def decode(
    streams: Annotated[list[str], Argument(metavar="STREAM", help=_STREAMS)],
    output: Annotated[str, flag(MAIN, _OUTPUT, "PATH", "--output", "-o")],
    ref: Annotated[list[str] | None, flag(MAIN, _REFERENCE, "FILE")] = None,
    save_received: Annotated[Path | None, flag(MAIN, "Write what was asked for. Its size is the rate.")] = None,
    save_standalone: Annotated[Path | None, flag(MAIN, _STANDALONE)] = None,
    plain: Annotated[bool, flag(MAIN, _PLAIN, None, "--plain")] = False,
    save_disparity: Annotated[Path | None, flag(MAIN, "Draw the disparities, or the quadtree.")] = None,
    device: DeviceOption = "cpu",
    as_json: JsonFlag = False,
    together: Annotated[bool, flag(RIGS, _TOGETHER, None, "--together")] = False,
    follow: Annotated[bool, flag(RIGS, "They are live cameras: decode each new moment.", None, "--follow")] = False,
    moments: Annotated[int | None, flag(RIGS, "End when so many are decoded or skipped.", "N", min=1)] = None,
    reply: Annotated[list[Path] | None, flag(NO_FEEDBACK, _REPLY, "FILE")] = None,
    save_request: Annotated[Path | None, flag(NO_FEEDBACK, _REQUEST, "FILE")] = None,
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
    if plain:
        refuse("--plain", together=together, ref=ref, save_received=save_received, save_standalone=save_standalone)
        refuse("--plain", prior=options["prior"], rate=options["rate"], max_bytes=options["max_bytes"])
    if options["rate"] is None:
        options["rate"] = not plain and bool(save_received or as_json or options["prior"])
    elif not options["rate"]:
        refuse("--no-rate", save_received=save_received)
    if options["scale"] not in (None, 1):
        refuse("--scale", save_disparity=save_disparity)
    folders = [each for each in reply or [] if each.is_dir()]
    replies = Replies([each for each in reply or [] if each not in folders], files_in(folders, REPLY_SUFFIX))
    flags = Flags(
        device, link, with_own_prior(options, weights), describe, [*read, *(reply or [])], overwrite, plain, replies
    )
    if not follow:
        refuse("a decode without --follow", moments=moments)
    with terminable(), as_files(*streams, *(ref or []), live=True) as names:
        streams, references = names[: len(streams)], names[len(streams) :]
        task = DecodeTask(
            streams[0], references, pose, Path(output), save_received, save_standalone, save_disparity, save_request
        )
        if together:
            from dmvc_torch.cli.rig import decode_together, follow_cameras

            refuse("--together, which writes each camera's request beside its output", save_request=save_request)
            extension = extension and extension.lower().lstrip(".")
            if follow:
                refuse("live cameras", memory=memory, reply=reply, salvage=flags.options["salvage"])
                return follow_cameras(streams, task, extension, flags, as_json, moments)
            return decode_together(streams, task, extension, flags, as_json, memory)
        refuse("a decode without --together", follow=follow)
        if _is_batch(streams, task.references, output):
            from dmvc_torch.cli.batch import Batch, decode_many

            refuse("a batch, which writes each request beside its output", save_request=save_request)
            return decode_many(Batch(streams, task, extension or "png", memory), flags, as_json)
        refuse("a single stream", format=extension, memory=memory, overwrite=overwrite)
        with progress_bar("decoding") as show, Staging() as staging, open_source(task.stream, link) as source:
            whole = flags.completed(source)
            replies.require_used(task.stream)
            try:
                done = decode_task(task, whole, flags, staging, show)
            except DmvcError as error:
                raise requested(task, error) from None
            origin = origins.Origin(frozenset([origins.identity(source)]))
            origins.record(staging, dict.fromkeys(task.outputs, origin), surely=False)
    report(done.figures, done.line, as_json)
    if done.shortfall:
        raise IncompleteError(done.shortfall)
    forget_request(task)


def _is_batch(streams: list[str], references: Sequence[str], output: str) -> bool:
    """A pattern may match one stream, so a picture that has folders for its output or references is a batch too."""
    if len(streams) > 1 or lists_streams(streams[0]):
        return True
    paired = any(Path(each).is_dir() for each in references) and not Path(output).suffix
    return (paired or output.endswith(("/", os.sep))) and not is_url(streams[0]) and not holds_clip(Path(streams[0]))
