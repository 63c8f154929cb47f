"""One stream of `dmvc decode`: from its flags to its files and its figures."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dmvc_torch
from dmvc_torch.api.memory import require_memory
from dmvc_torch.api.sources import Source
from dmvc_torch.cli.plain import is_plain, write_plain
from dmvc_torch.cli.requests import with_request
from dmvc_torch.cli.tasks import DecodeTask, Flags, Summary
from dmvc_torch.cli.terminal import Show
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import (
    STREAM,
    require_writable,
)
from dmvc_torch.media.picture_output import output_format, picture_bytes
from dmvc_torch.media.staging import Staging
from dmvc_torch.streams.clip_container import holds_clip, read_clip
from dmvc_torch.streams.damage import describe, require_intact

if TYPE_CHECKING:
    from dmvc_torch.codecs.results import ClipResult, DecodeResult


def decode_task(task: DecodeTask, source: Source, flags: Flags, staging: Staging, show: Show) -> Summary:
    """Decode one stream. All that can be refused without torch is refused first, since that takes seconds to load."""
    options: dict[str, Any] = flags.options | {"pose": task.poses}
    references, is_clip = list(map(flags.describe, task.references)), holds_clip(source.content)
    if is_clip:
        refuse("a clip", save_disparity=task.disparity)
    else:
        require_picture(task, flags, source)
    if is_plain(task, source, flags):
        return write_plain(task, source, flags, staging)
    if not is_clip:
        require_memory([source.picture(bool(options["salvage"])).header], flags.device)
        options["on_step"] = lambda step: show(step.done, step.total, step.stage)
        return write_picture(
            task, flags, dmvc_torch.decode(source, references, device=flags.device, **options), staging
        )
    require_writable([(each, STREAM) for each in task.files[1:3] if each and each.exists()], files_of(*flags.inputs))
    with read_clip(source.content, CODECS) as reader:
        require_memory([reader.header.frame], flags.device)
        if not options["salvage"] and not options["low_delay"] and not reader.header.key_qp:
            require_intact(reader)
    from dmvc_torch.api.clips import decode_into

    def on_frame(frame: Any) -> None:
        show(frame.number + 1, reader.header.count, f"frame {frame.number}")

    result = decode_into(staging, source, references, task.files, flags.device, on_frame, options)
    return with_request(task, result, summarise(task.output, result, flags), staging)


def require_picture(task: DecodeTask, flags: Flags, source: Source) -> None:
    """Check a picture's outputs before any work is done."""
    inputs = files_of(task.stream, *task.references, *flags.inputs)
    streams = [(each, STREAM) for each in (task.received, task.standalone, task.request)]
    require_writable([task.output, task.disparity, *streams], inputs)
    for path in (task.output, task.disparity):
        if path:
            output_format(path)
    if task.disparity and not task.references:
        raise DmvcError("--save-disparity needs a reference")
    if task.standalone:
        stream = source.picture(salvage=True)
        task.files.require_standalone(stream.header, stream.receipt, flags.options)


def write_picture(task: DecodeTask, flags: Flags, result: "DecodeResult", staging: Staging) -> Summary:
    files = {task.output: picture_bytes(result.image.cpu().numpy(), task.output, result.tags)}
    if task.received:
        files[task.received] = result.received
    if task.standalone and not result.unverified:
        files[task.standalone] = result.standalone
    if task.disparity:
        draw = dmvc_torch.viz.disparity_picture if result.tree is None else dmvc_torch.viz.quadtree_picture
        files[task.disparity] = picture_bytes(draw(result).numpy(), task.disparity)
    staging.write(files)
    summary = summarise(task.output, result, flags)
    if task.standalone and result.unverified:
        summary = replace(summary, shortfall=f"{summary.shortfall}; so {task.standalone} was not written")
    return with_request(task, result, summary, staging)


def summarise(output: Path, result: "DecodeResult | ClipResult", flags: Flags) -> Summary:
    if isinstance(result, dmvc_torch.ClipResult):
        (frames, _, height, width), size = result.shape, result.received_bytes
    else:
        (_, height, width), size = result.image.shape, len(result.received)
    oracle, shortfall = flags.options["oracle"] is not None, None
    figures: dict[str, object] = {"output": str(output), "width": width, "height": height, "received_bytes": size}
    figures |= {"bits_per_pixel": result.bits_per_pixel, "requests": result.requests, "oracle": oracle}
    parts = [
        f"{width}x{height}",
        f"{size} bytes {'received' if result.requests else 'read'}",
        f"{result.bits_per_pixel:.4f} bits per pixel",
    ]
    if isinstance(result, dmvc_torch.ClipResult):
        rate = float(8 * size * result.frame_rate / frames / 1000)
        lost = [[run[0], run[-1]] for run in result.lost]
        figures |= {"frames": frames, "frame_rate": str(result.frame_rate), "kilobits_per_second": rate, "lost": lost}
        parts = [f"{frames} frame(s)", *parts, f"{rate:.1f} kbit/s"]
        if (bits := result.bits) is not None:
            figures |= {"h264_bytes": bits.h264 // 8, "h264_vector_bits": bits.h264_vectors}
            figures |= {"vector_bits": bits.vectors, "residual_bits": bits.residual}
            parts.append(f"{800 * size / bits.h264:.1f}% of the H.264 stream")
        if result.lost:
            shortfall = f"{output} is incomplete: {describe(result.lost)}"
    elif flags.options["salvage"] or result.unverified:
        figures["unverified"] = result.unverified
        if result.unverified and flags.options["salvage"]:
            shortfall = f"{output} is a guess in part; unverified: {'; '.join(result.unverified)}"
        elif result.unverified:
            parts.append(f"predicted from {result.unverified[0]} on")
    parts.append(f"{result.requests} requests")
    if result.round_trips is not None:
        figures |= {"round_trips": result.round_trips, "socket_bytes": result.socket_bytes}
        parts.append(f"{result.round_trips} round trips and {result.socket_bytes} bytes on the link")
    return Summary(figures, f"{output}: {', '.join(parts)}{' (with the oracle: not a real rate)' * oracle}", shortfall)
