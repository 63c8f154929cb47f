"""`encode_clip` and `decode_clip`."""

import io
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.codecs.clip_inputs import ClipInput, ClipSource, ClipStreamInput, Size, as_clips, as_frame_rate
from dmvc_torch.codecs.inputs import Prior
from dmvc_torch.codecs.options import DecodeOptions, Use, as_count, as_quality, decoder_options
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, accepted, files_among
from dmvc_torch.devices import Device, decoding_device, require_float64
from dmvc_torch.errors import DmvcError
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import explained, require_writable, staging
from dmvc_torch.media.limits import MOST_GOP
from dmvc_torch.media.names import files_of
from dmvc_torch.media.rigs import RigSource
from dmvc_torch.media.video_output import is_folder_output, is_h264_output
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.clip_container import read_clip

Output = str | os.PathLike[str]


@ieee_float32()
def encode_clip(
    clip: ClipSource,
    codec: str = DEFAULT_CODEC,
    quality: int | None = None,
    *,
    gop: int | None = None,
    gray: bool = False,
    size: Size | None = None,
    frame_rate: Fraction | float | str | None = None,
    table: str | None = None,
    domain: str | None = None,
    output: Output | None = None,
    independent: bool = False,
    vectors_only: bool = False,
    **more: Any,
) -> bytes | int:
    """Encode a clip with no motion search: a key frame every `gop` frames, and parity for the others.

    Args:
        clip: A video file or its bytes, a folder of numbered frames, a tensor [T, C, H, W], or an iterable of pictures.
        codec: The codec's name. `multiterminal` takes an H.264 stream apart, and gives any other clip to x264 first.
        quality: From 1 to 100, 50 by default.
        gop: The distance between key frames: 8 by default, and 250 for `multiterminal`.
        gray: Keep only luma.
        size: The (width, height) of a raw file.
        frame_rate: In Hz, in place of the clip's own, or of 25.
        table: For `em`: the quantiser, "annex-k" or "flat".
        domain: For `em`: "dct" or "pixel".
        output: A file to write the buffer to while it is made, so that memory does not grow with the clip.
        independent: For `multiterminal`: send no syndromes, so that the stream needs no reference.
        vectors_only: For `multiterminal`: send syndromes for the motion vectors alone.
        **more: Further options that the codec declares.

    Returns:
        The camera's buffer, whose size is not the compressed size; with `output`, the number of its bytes.

    Raises:
        DmvcError: If the clip cannot be read, a value is out of range, or an option does not apply to the codec.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.encode_clip("clip.mp4", quality=60, gop=2)[:4]
        b'DMVC'
    """
    if not (chosen := CODECS.get(codec)) or not chosen.clips:
        choices = ", ".join(name for name, each in CODECS.items() if each.clips)
        raise DmvcError(f"the codec {codec!r} codes no clips; choose from {choices}")
    more |= {"table": table, "domain": domain, "independent": independent, "vectors_only": vectors_only}
    options = accepted(chosen, Use.ENCODE_CLIP, more)
    level = None if quality is None else as_quality(quality)
    length = None if gop is None else as_count(gop, "the GOP", MOST_GOP)
    rate = None if frame_rate is None else as_frame_rate(frame_rate)
    write = partial(chosen.clip_coder.encode_clip, ClipInput(clip, chosen, level, length, gray, size, rate), **options)
    if not (paths := _outputs([output], [clip])):
        write(memory := io.BytesIO())
        return memory.getvalue()
    with staging(*paths) as staged, explained("write", paths[0]), staged[0].open("xb") as file:
        write(file)
        return file.seek(0, os.SEEK_END)


@ieee_float32()
def decode_clip(
    stream: StreamSource,
    references: Sequence[ClipSource] | ClipSource = (),
    *,
    output: Output | None = None,
    save_received: Output | None = None,
    prior: Prior | None = None,
    options: DecodeOptions | None = None,
    device: Device = None,
    batch: int | None = None,
    salvage: bool = False,
    on_frame: Callable[[DecodedFrame], None] | None = None,
    calibration: RigSource | None = None,
    link: LinkOptions | None = None,
    **more: Any,
) -> ClipResult:
    """Decode a clip, asking its buffer for as little parity as the motion and the other cameras allow.

    Args:
        stream: A buffer or a received stream: bytes, a path, or a ws:// or wss:// address.
        references: Other cameras' clips, frame for frame. `multiterminal` takes one, the left camera.
        output: A .y4m, .mp4, .mkv or .yuv file, or a folder; for `multiterminal` also .h264. With it, neither the
            frames nor the received stream stay in memory.
        save_received: A file for the received stream.
        prior: For `progressive`: a module, a checkpoint or a name, in place of "motion-1".
        options: For `em`: its motion search and its reconstruction.
        device: Where to decode.
        batch: For `progressive`: how many GOPs are decoded together.
        salvage: Go on past damage, and list the lost frames in `ClipResult.lost`.
        on_frame: Called with each `DecodedFrame`, in the order of display.
        calibration: For `multiterminal`: a Middlebury or KITTI file, or an `mrf.Rig`, if the pair is not rectified.
        link: The token, the timeout and the certificate for an address.
        **more: Further options that the codec declares.

    Returns:
        The frames and their cost.

    Raises:
        DmvcError: If the stream is damaged, a reference does not fit it, or an option does not apply to its codec.

    Example:
        >>> import dmvc_torch
        >>> result = dmvc_torch.decode_clip(dmvc_torch.encode_clip("clip.mp4", gop=2))
        >>> result.shape
        (2, 3, 32, 32)
    """
    given = as_clips(references)
    more = decoder_options(options, more, prior=prior, batch=batch, salvage=salvage, calibration=calibration)
    target, copy = (None if path is None else Path(path) for path in (output, save_received))
    _outputs([target, copy], [getattr(stream, "content", stream), *given, *files_among(more)], target)
    require_float64(device := decoding_device(device, given), "a clip's decoder")
    with ExitStack() as stack:
        source = stack.enter_context(open_source(stream, link))
        reader = stack.enter_context(read_clip(source.content, CODECS, source.link))
        codec = CODECS[reader.header.frame.codec.name]
        inputs = ClipStreamInput(stack, reader, given, target, copy, device, on_frame)
        return source.with_traffic(codec.clip_coder.decode_clip(inputs, **accepted(codec, Use.DECODE_CLIP, more)))


def _outputs(outputs: list[Output | None], inputs: list[object], frames: Path | None = None) -> list[Path]:
    """Check that the given outputs can be written, and return them. frames: the output that may be a folder."""
    paths = [Path(path) for path in outputs if path is not None]
    folders = [frames] if frames is not None and not is_h264_output(frames) and is_folder_output(frames) else []
    require_writable(paths, files_of(*inputs), folders)
    return paths
