"""One stream of `dmvc decode`: from its flags to its files and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dmvc_torch
from dmvc_torch.cli.arguments import files_of
from dmvc_torch.cli.terminal import Show
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.clip_container import holds_clip, read_clip
from dmvc_torch.formats.damage import describe
from dmvc_torch.formats.files import require_writable, write_files
from dmvc_torch.formats.pictures import output_format, picture_bytes

if TYPE_CHECKING:
    from dmvc_torch.codecs.options import DecodeOptions
    from dmvc_torch.codecs.results import ClipResult, DecodeResult
    from dmvc_torch.link.options import LinkOptions


@dataclass(frozen=True)
class Flags:
    """Those that all streams of a command share."""

    device: str
    prior: str | None
    dictionary: str | None
    options: "DecodeOptions"
    salvage: bool
    link: "LinkOptions | None"
    batch: int | None
    calib: Path | None


@dataclass(frozen=True)
class Order:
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


@dataclass(frozen=True)
class Done:
    figures: dict[str, object]
    line: str
    shortfall: str | None  # of a salvaged output


def decode_order(order: Order, flags: Flags, show: Show) -> Done:
    from dmvc_torch.codecs.sources import open_source

    with open_source(order.stream, flags.link) as source:
        if not holds_clip(source.content):
            require_picture(order, flags)
            picture = dmvc_torch.decode(
                source,
                order.references,
                prior=flags.prior,
                pose=order.poses,
                dictionary=flags.dictionary,
                options=flags.options,
                device=flags.device,
                salvage=flags.salvage,
                on_step=lambda step: show(step.done, step.total, step.stage),
            )
            return write_picture(order, flags, picture)
        refuse("a clip", save_disparity=order.disparity, pose=order.poses, dictionary=flags.dictionary)
        with read_clip(source.content) as reader:
            count = reader.header.count
        clip = dmvc_torch.decode_clip(
            source,
            order.references,
            output=order.output,
            save_received=order.received,
            prior=flags.prior,
            options=flags.options,
            device=flags.device,
            batch=flags.batch,
            salvage=flags.salvage,
            calibration=flags.calib,
            on_frame=lambda frame: show(frame.number + 1, count, f"frame {frame.number}"),
        )
    return _done(order.output, clip, flags)


def require_picture(order: Order, flags: Flags) -> None:
    """Fail before the work is done."""
    refuse("a picture", batch=flags.batch, calib=flags.calib)
    oracle = None if flags.options.oracle is None else str(flags.options.oracle)
    require_writable(order.outputs, files_of(order.stream, *order.references, oracle, flags.prior, flags.dictionary))
    for path in (order.output, order.disparity):
        if path:
            output_format(path)
    if order.disparity and not order.references:
        raise DmvcError("--save-disparity needs a reference")


def write_picture(order: Order, flags: Flags, result: "DecodeResult") -> Done:
    files = {order.output: picture_bytes(result.image.cpu().numpy(), order.output)}
    if order.received:
        files[order.received] = result.received
    if order.disparity:
        draw = dmvc_torch.viz.disparity_picture if result.tree is None else dmvc_torch.viz.quadtree_picture
        files[order.disparity] = picture_bytes(draw(result).numpy(), order.disparity)
    write_files(files)
    return _done(order.output, result, flags)


def _done(output: Path, result: "DecodeResult | ClipResult", flags: Flags) -> Done:
    if isinstance(result, dmvc_torch.ClipResult):
        (frames, _, height, width), size = result.shape, result.received_bytes
    else:
        (_, height, width), size = result.image.shape, len(result.received)
    oracle, shortfall = flags.options.oracle is not None, None
    figures: dict[str, object] = {
        "output": str(output),
        "width": width,
        "height": height,
        "received_bytes": size,
        "bits_per_pixel": result.bits_per_pixel,
        "requests": result.requests,
        "oracle": oracle,
    }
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
    elif flags.salvage:
        figures["unverified"] = result.unverified
        if result.unverified:
            shortfall = f"{output} is a guess in part; unverified: {'; '.join(result.unverified)}"
    parts.append(f"{result.requests} requests")
    if result.round_trips is not None:
        figures |= {"round_trips": result.round_trips, "socket_bytes": result.socket_bytes}
        parts.append(f"{result.round_trips} round trips and {result.socket_bytes} bytes on the link")
    return Done(figures, f"{output}: {', '.join(parts)}{' (with the oracle: not a real rate)' * oracle}", shortfall)
