"""One stream of `dmvc decode`: from its flags to its files and its figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dmvc_torch
from dmvc_torch.api.memory import require_memory
from dmvc_torch.cli.terminal import Show
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.link.options import LinkOptions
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
    from dmvc_torch.api.sources import Source
    from dmvc_torch.codecs.results import ClipResult, DecodeResult


@dataclass(frozen=True)
class Flags:
    """The flags that all streams of one command share."""

    device: str
    link: LinkOptions | None
    options: dict[str, Any]  # of the codecs
    describe: Callable[[str], str]  # see `described`
    inputs: Sequence[object]  # the files that they name
    overwrite: bool


@dataclass(frozen=True)
class DecodeTask:
    """A stream, and what to write of it."""

    stream: str
    references: Sequence[str]
    poses: Sequence[str] | None
    output: Path
    received: Path | None
    disparity: Path | None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.output, self.disparity, self.received) if path]

    @property
    def marker(self) -> Path:
        """The file that marks a batch's output as salvaged."""
        return self.output.with_name(f"{self.output.name}.salvaged")


@dataclass(frozen=True)
class Summary:
    """What the command reports about a decoded stream."""

    figures: dict[str, object]
    line: str
    shortfall: str | None  # of a salvaged output


def decode_task(task: DecodeTask, source: "Source", flags: Flags, staging: Staging, show: Show) -> Summary:
    """Decode one stream. All that can be refused without torch is refused first, since that takes seconds to load."""
    options: dict[str, Any] = flags.options | {"pose": task.poses}
    references = list(map(flags.describe, task.references))
    if not holds_clip(source.content):
        require_picture(task, flags)
        require_memory([source.picture().header], flags.device)
        options["on_step"] = lambda step: show(step.done, step.total, step.stage)
        return write_picture(
            task, flags, dmvc_torch.decode(source, references, device=flags.device, **options), staging
        )
    refuse("a clip", save_disparity=task.disparity)
    if task.received is not None and task.received.exists():
        require_writable([(task.received, STREAM)], files_of(*flags.inputs))
    with read_clip(source.content, CODECS) as reader:
        require_memory([reader.header.frame], flags.device)
        if not options["salvage"] and not options["low_delay"] and not reader.header.key_qp:
            require_intact(reader)
    from dmvc_torch.api.clips import decode_into

    def on_frame(frame: Any) -> None:
        show(frame.number + 1, reader.header.count, f"frame {frame.number}")

    result = decode_into(staging, source, references, task.output, task.received, flags.device, on_frame, options)
    return summarise(task.output, result, flags)


def require_picture(task: DecodeTask, flags: Flags) -> None:
    """Check a picture's outputs before any work is done."""
    inputs = files_of(task.stream, *task.references, *flags.inputs)
    require_writable([task.output, task.disparity, (task.received, STREAM)], inputs)
    for path in (task.output, task.disparity):
        if path:
            output_format(path)
    if task.disparity and not task.references:
        raise DmvcError("--save-disparity needs a reference")


def write_picture(task: DecodeTask, flags: Flags, result: "DecodeResult", staging: Staging) -> Summary:
    files = {task.output: picture_bytes(result.image.cpu().numpy(), task.output, result.tags)}
    if task.received:
        files[task.received] = result.received
    if task.disparity:
        draw = dmvc_torch.viz.disparity_picture if result.tree is None else dmvc_torch.viz.quadtree_picture
        files[task.disparity] = picture_bytes(draw(result).numpy(), task.disparity)
    staging.write(files)
    return summarise(task.output, result, flags)


def summarise(output: Path, result: "DecodeResult | ClipResult", flags: Flags) -> Summary:
    if isinstance(result, dmvc_torch.ClipResult):
        (frames, _, height, width), size = result.shape, result.received_bytes
    else:
        (_, height, width), size = result.image.shape, len(result.received)
    oracle, shortfall = flags.options["oracle"] is not None, None
    figures: dict[str, object] = {"output": str(output), "width": width, "height": height, "received_bytes": size}
    figures |= {"bits_per_pixel": result.bits_per_pixel, "requests": result.requests, "oracle": oracle}
    parts = [f"{width}x{height}", f"{size} bytes received", f"{result.bits_per_pixel:.4f} bits per pixel"]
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
    elif flags.options["salvage"]:
        figures["unverified"] = result.unverified
        if result.unverified:
            shortfall = f"{output} is a guess in part; unverified: {'; '.join(result.unverified)}"
    parts.append(f"{result.requests} requests")
    if result.round_trips is not None:
        figures |= {"round_trips": result.round_trips, "socket_bytes": result.socket_bytes}
        parts.append(f"{result.round_trips} round trips and {result.socket_bytes} bytes on the link")
    return Summary(figures, f"{output}: {', '.join(parts)}{' (with the oracle: not a real rate)' * oracle}", shortfall)
