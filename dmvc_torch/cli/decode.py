"""dmvc decode"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import (
    CalibOption,
    DeviceOption,
    DictionaryOption,
    JsonFlag,
    PoseOption,
    PriorOption,
    References,
    files_of,
    parse_span,
    require_absent,
)
from dmvc_torch.cli.terminal import progress_bar, report, terminable
from dmvc_torch.errors import DmvcError, IncompleteError
from dmvc_torch.formats.clip_container import holds_clip, read_clip
from dmvc_torch.formats.damage import describe
from dmvc_torch.formats.files import is_device, read_file, require_writable, write_files
from dmvc_torch.formats.pictures import output_format, picture_bytes

if TYPE_CHECKING:
    from dmvc_torch.codecs.results import ClipResult, DecodeResult


def decode(
    stream: Annotated[Path, Argument(help="A buffer, or a received stream.")],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="The picture to write. For a clip: .y4m, .mp4, .mkv, .yuv, a folder, or with multiterminal .h264.",
        ),
    ],
    ref: References = None,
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
        bool, Option("--salvage", help="Clips: write the frames that damage has spared, and exit with 3.")
    ] = False,
    calib: CalibOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Decode a view or a clip, with the other cameras as references.

    Example: dmvc decode right.dmvc --ref left.png -o decoded.png --save-received received.dmvc
    """
    references, spans = ref or [], [parse_span(text) for text in search] if search else None
    options = dmvc_torch.DecodeOptions(
        search=spans, half_pixel=half_pixel, reconstruction=reconstruction, oracle=oracle, motion=motion
    )
    source = read_file(stream) if is_device(stream) else stream  # a pipe can be read only once
    if holds_clip(source):
        require_absent("a clip", save_disparity=save_disparity, pose=pose, dictionary=dictionary)
        with terminable(), read_clip(source) as reader, progress_bar("decoding") as show:
            clip = dmvc_torch.decode_clip(
                source,
                references,
                output=output,
                save_received=save_received,
                prior=prior,
                options=options,
                device=device,
                batch=batch,
                salvage=salvage,
                calibration=calib,
                on_frame=lambda frame: show(frame.number + 1, reader.header.count, f"frame {frame.number}"),
            )
        _report(output, clip, oracle is not None, as_json)
        if clip.lost:
            raise IncompleteError(f"{output} is incomplete: {describe(clip.lost)}")
        return
    require_absent("a picture", batch=batch, salvage=salvage, calib=calib)
    pictures = [path for path in (output, save_disparity) if path]
    inputs = files_of(stream, *references, oracle, prior, dictionary)
    require_writable([path for path in (*pictures, save_received) if path], inputs)
    for path in pictures:
        output_format(path)
    if save_disparity and not references:
        raise DmvcError("--save-disparity needs a reference")

    with progress_bar("decoding") as show:
        result = dmvc_torch.decode(
            source,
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
        draw = dmvc_torch.viz.disparity_picture if result.tree is None else dmvc_torch.viz.quadtree_picture
        files[save_disparity] = picture_bytes(draw(result).numpy(), save_disparity)
    write_files(files)
    _report(output, result, oracle is not None, as_json)


def _report(output: Path, result: "DecodeResult | ClipResult", oracle: bool, as_json: bool) -> None:
    if isinstance(result, dmvc_torch.ClipResult):
        (frames, _, height, width), size = result.shape, result.received_bytes
    else:
        (_, height, width), size = result.image.shape, len(result.received)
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
    label = " (with the oracle: not a real rate)" * oracle
    report(figures, f"{output}: {', '.join(parts)}, {result.requests} requests{label}", as_json)
