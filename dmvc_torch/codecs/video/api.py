"""`encode_clip` and `decode_clip`: they check their input, choose the codec, and stream the frames through it."""

import io
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import torch

from dmvc_torch.codecs.correspondence import RigSource
from dmvc_torch.codecs.em import clips as em_clips
from dmvc_torch.codecs.em.scheme import CLIP_SCHEMES
from dmvc_torch.codecs.inputs import (
    as_count,
    as_device,
    as_quality,
    require_float64,
)
from dmvc_torch.codecs.multiterminal.decoder import CameraJob, decode_camera
from dmvc_torch.codecs.multiterminal.encoder import write_camera
from dmvc_torch.codecs.multiterminal.inputs import as_h264
from dmvc_torch.codecs.options import DecodeOptions, refuse_options
from dmvc_torch.codecs.progressive import clips as progressive_clips
from dmvc_torch.codecs.progressive.priors import Prior
from dmvc_torch.codecs.progressive.scheme import CLIP_SCHEME
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.codecs.sources import StreamSource, open_source
from dmvc_torch.codecs.video.decoder import ClipDecoder
from dmvc_torch.codecs.video.encoder import write_buffer
from dmvc_torch.codecs.video.inputs import (
    ClipSource,
    Size,
    as_camera,
    as_clip,
    as_clips,
    as_frame_rate,
    open_cameras,
)
from dmvc_torch.codecs.video.model import ClipInputs, ClipModel
from dmvc_torch.codecs.video.sink import Outputs, Sink
from dmvc_torch.codecs.wynerziv.exchange import short_crc_bits
from dmvc_torch.codecs.wynerziv.layout import Layout, Scheme
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.clip_container import ALL, NOTHING, VARIANTS, VECTORS, ClipHeader, read_clip
from dmvc_torch.formats.damage import require_whole, runs
from dmvc_torch.formats.files import explained, require_writable, staging
from dmvc_torch.formats.limits import MOST_GOP
from dmvc_torch.formats.stream import DEFAULT_CODEC, DEFAULT_GOP, DEFAULT_QUALITY, MULTITERMINAL, Header, Receipt
from dmvc_torch.formats.video_output import is_folder_output, is_h264_output
from dmvc_torch.link.options import LinkOptions

Output = str | os.PathLike[str]

_MODELS: dict[str, Callable[[ClipInputs], ClipModel]] = {
    "em": em_clips.build_clip_model,
    "progressive": progressive_clips.build_clip_model,
}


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
) -> bytes | int:
    """Code a clip with no motion search: a key frame every `gop` frames, and parity for the rest.

    clip: a video file or its bytes, a folder of numbered frames, a tensor [T, C, H, W], or any iterable of pictures.
    The quality is 50 by default, and the GOP 8.
    size: (width, height) of a raw I420 file. frame_rate: in place of the clip's own, or of 25.
    For `em`: table is "annex-k" or "flat", and domain "dct" or "pixel".

    `multiterminal` takes an H.264 stream apart, and gives any other clip to x264 first, with a GOP of 250 by default.
    It sends syndromes for vectors and residual, for `vectors_only`, or, if `independent`, for nothing.

    Returns the camera's buffer, whose size is not the compressed size. With output, it goes to that file in place of
    memory, and its size is returned.
    """
    if codec not in (*_MODELS, MULTITERMINAL):
        raise DmvcError(f"the codec {codec!r} codes no clips; choose from {', '.join(_MODELS)}, {MULTITERMINAL}")
    variant = _variant(codec, table, domain, independent, vectors_only)
    level = None if quality is None else as_quality(quality)
    length = None if gop is None else as_count(gop, "the GOP", MOST_GOP)
    rate = None if frame_rate is None else as_frame_rate(frame_rate)
    paths = _outputs([output], [clip])
    with ExitStack() as stack:
        if codec == MULTITERMINAL:
            write = partial(write_camera, stack.enter_context(as_h264(clip, size, level, length, gray, rate)), variant)
        else:
            coded = stack.enter_context(as_clip(clip, "the clip", size)).adjusted(gray, rate)
            channels, height, width = coded.shape
            frame = Header(codec, width, height, channels == 3, level or DEFAULT_QUALITY, 0)
            header = ClipHeader(frame, 0, length or DEFAULT_GOP, coded.playback, variant)
            write = partial(write_buffer, coded.frames, header, _scheme(header))
        if not paths:
            write(memory := io.BytesIO())
            return memory.getvalue()
        with staging(*paths) as staged, explained("write", paths[0]), staged[0].open("xb") as file:
            write(file)
            return file.seek(0, os.SEEK_END)


def decode_clip(
    stream: StreamSource,
    references: Sequence[ClipSource] | ClipSource = (),
    *,
    output: Output | None = None,
    save_received: Output | None = None,
    prior: Prior | None = None,
    options: DecodeOptions | None = None,
    device: str | torch.device | None = None,
    batch: int | None = None,
    salvage: bool = False,
    on_frame: Callable[[DecodedFrame], None] | None = None,
    calibration: RigSource | None = None,
    link: LinkOptions | None = None,
) -> ClipResult:
    """Decode a clip's buffer, asking it for as little parity as the motion allows, or a received stream again.

    references: other cameras' clips, frame for frame. output: .y4m, .mp4, .mkv, .yuv or a folder. With it, neither
    the frames nor the received stream stay in memory; save_received is a file for the latter.
    batch: the GOPs that are decoded together. salvage: go on past damage; see `ClipResult.lost`.
    on_frame is called for each frame, in order. link: for a stream at a ws:// or wss:// address.

    For `multiterminal`: the reference is the left camera, and the frames are enhanced from it. output may be .h264,
    for the camera's own stream. calibration: a Middlebury or KITTI file, or an `mrf.Rig`, if the pair is not rectified.
    """
    given, options = as_clips(references), options or DecodeOptions()
    target, copy = (None if path is None else Path(path) for path in (output, save_received))
    _outputs([target, copy], [getattr(stream, "content", stream), *given, options.oracle, prior, calibration], target)
    device, batch = as_device(device, given), None if batch is None else as_count(batch, "the batch", MOST_GOP)
    require_float64(device, "a clip's decoder")
    with ExitStack() as stack:
        source = stack.enter_context(open_source(stream, link))
        reader = stack.enter_context(read_clip(source.content, source.link))
        header = reader.header
        if header.frame.codec == MULTITERMINAL:
            refuse(f"the {MULTITERMINAL} codec", prior=prior, batch=batch, salvage=salvage)
            refuse_options(f"the {MULTITERMINAL} codec", options)
            job = CameraJob(given, calibration, target, copy, device, on_frame)
            return source.with_traffic(decode_camera(stack, reader, job))
        refuse(f"the {header.frame.codec} codec", calib=calibration)
        model = _MODELS[header.frame.codec](ClipInputs(header, len(given), options, device, prior))
        if not model.batched:
            refuse(f"the {header.frame.codec} codec", batch=batch)
        if not salvage:
            require_whole(reader, model.order)
        marks, cameras = open_cameras(stack, given, header)
        if options.oracle is not None:
            cameras.append(stack.enter_context(as_camera(options.oracle, "the oracle's original", header)))
        decoder = ClipDecoder(header, _scheme(header), model, cameras, len(given), device, bool(salvage))
        crc_bits = short_crc_bits(Layout.of(decoder.scheme, header.frame).word_count)
        receipt = header.receipt or Receipt(model.name, crc_bits, marks, model.settings, model.prior)
        sink = Sink(outputs := Outputs(stack, replace(header, receipt=receipt), target, copy), on_frame)
        for gop in decoder.decode(reader.gops(), batch):
            sink.take(gop)
        if len(sink.lost) == sink.frames:
            raise DmvcError("the stream is damaged: no frame of it decodes")
        lost = tuple(runs(sink.lost, range(sink.frames, header.count)))
        return source.with_traffic(outputs.result(sink.frames, decoder.requests, lost))


def _outputs(outputs: list[Output | None], inputs: list[object], frames: Path | None = None) -> list[Path]:
    """Those that are given, once it is sure that they can be written. frames: the one that may be a folder."""
    paths = [Path(path) for path in outputs if path is not None]
    folders = [frames] if frames is not None and not is_h264_output(frames) and is_folder_output(frames) else []
    require_writable(paths, [Path(each) for each in inputs if isinstance(each, str | os.PathLike)], folders)
    return paths


def _scheme(header: ClipHeader) -> Scheme:
    return CLIP_SCHEME if header.frame.codec == "progressive" else CLIP_SCHEMES[header.variant]


def _variant(codec: str, table: str | None, domain: str | None, independent: bool, vectors_only: bool) -> str:
    if codec != "em":
        refuse(f"the {codec} codec", table=table, domain=domain)
    if codec == MULTITERMINAL:
        if independent and vectors_only:
            raise DmvcError("the options --independent and --vectors-only exclude each other")
        return NOTHING if independent else VECTORS if vectors_only else ALL
    refuse(f"the {codec} codec", independent=independent, vectors_only=vectors_only)
    if table not in (None, *VARIANTS[:2]):
        raise DmvcError(f"unknown table {table!r}; choose from {', '.join(VARIANTS[:2])}")
    if domain not in (None, "dct", "pixel"):
        raise DmvcError(f"unknown domain {domain!r}; choose from dct, pixel")
    if domain == "pixel" and table == VARIANTS[0]:
        raise DmvcError("the pixel domain has no frequencies, so its table is flat")
    return "pixel" if domain == "pixel" else table or VARIANTS[0]
