"""`dmvc decode --plain`, which needs no torch."""

from importlib.util import find_spec
from typing import Any

from dmvc_torch.api.plain import holds_indices, plain_clip, plain_picture
from dmvc_torch.api.sources import Source
from dmvc_torch.cli.tasks import DecodeTask, Flags, Summary
from dmvc_torch.codecs.options import Use
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, accepted
from dmvc_torch.errors import notice
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import require_writable
from dmvc_torch.media.picture_output import picture_bytes
from dmvc_torch.media.staging import Staging
from dmvc_torch.media.video_output import is_folder_output, writing
from dmvc_torch.streams.clip_container import holds_clip
from dmvc_torch.streams.damage import describe


def is_plain(task: DecodeTask, source: Source, flags: Flags) -> bool:
    """A camera's file that is only looked at needs no torch for a small picture, nor on a camera's own install."""
    wants_more = task.outputs[1:] or task.references or any(flags.options[name] for name in ("rate", "max_bytes"))
    if flags.plain or wants_more or not holds_indices(source):
        return flags.plain
    if flags.options["scale"] not in (None, 1):
        return True
    if absent := find_spec("torch") is None:
        notice('this is the plain synthesis; the extra "decoder" restores a better picture')
    return absent


def write_plain(task: DecodeTask, source: Source, flags: Flags, staging: Staging) -> Summary:
    scale, salvage, is_clip = flags.options["scale"], bool(flags.options["salvage"]), holds_clip(source.content)
    accepted(CODECS[DEFAULT_CODEC], Use.DECODE_CLIP if is_clip else Use.DECODE, flags.options)
    figures, loss = (_write_clip if is_clip else _write_picture)(task, source, scale, salvage, staging)
    frames = f"{figures['frames']} frame(s), " if is_clip else ""
    line = f"{task.output}: {frames}{figures['width']}x{figures['height']}, by plain synthesis"
    return Summary(
        {"output": str(task.output)} | figures, line, f"{task.output} is incomplete: {loss}" if loss else None
    )


def _write_picture(
    task: DecodeTask, source: Source, scale: Any, salvage: bool, staging: Staging
) -> tuple[dict[str, object], str]:
    pixels, header, lost = plain_picture(source, scale, salvage)
    staging.write({task.output: picture_bytes(pixels, task.output, header.tags)})
    figures: dict[str, object] = {"width": pixels.shape[2], "height": pixels.shape[1]}
    return figures | ({"unverified": lost} if salvage else {}), f"it loses {', '.join(lost)}" * bool(lost)


def _write_clip(
    task: DecodeTask, source: Source, scale: Any, salvage: bool, staging: Staging
) -> tuple[dict[str, object], str]:
    require_writable([task.output], files_of(task.stream), [task.output] * is_folder_output(task.output))
    with plain_clip(source, scale, salvage) as clip:
        header = clip.header.frame.scaled(scale or 1)
        with writing(
            task.output, staging.add(task.output), clip.header.playback, (clip.header.count, *header.shape)
        ) as write:
            count = len([*map(write, clip.frames)])
    lost = [[run[0], run[-1]] for run in clip.lost]
    figures = {"width": header.width, "height": header.height, "frames": count, "lost": lost}
    return figures, describe(clip.lost) if lost else ""
