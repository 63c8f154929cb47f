"""Video files, through FFmpeg. It passes over much in silence, so this tells the user what it has left out."""

import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.appended import JPEG
from dmvc_torch.media.clip import Clip, Reading
from dmvc_torch.media.depth import Samples, foreseen_range, in_eight_bits, used_range
from dmvc_torch.media.display import FULL, OF_PICTURES, from_picture, unusual_matrix
from dmvc_torch.media.frames import Frame, from_av, with_channels
from dmvc_torch.media.limits import MOST_FRAME_RATE, require_size
from dmvc_torch.media.names import InputName
from dmvc_torch.media.packets import CUT_SHORT, decoded
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.tags import SampleRange, Tags
from dmvc_torch.media.truncation import is_cut_short
from dmvc_torch.media.turn import Turn

ONLY_THIS_FILE = {"protocol_whitelist": "none"}  # a playlist must not open other files or the network
_AS_CODED = ("gray", "yuv420p", "yuvj420p", "nv12", "nv21")
_OTHER_TRACKS = {"audio": "the sound", "subtitle": "the subtitles", "data": "the data tracks"}
_PICTURE_RUNS = {JPEG: "mjpeg", b"P5": "pgm_pipe", b"P6": "ppm_pipe"}
_ONE_FORMAT = ("rawvideo", "ffv1")  # codecs whose frames cannot change their format
_DEEP_FROM = 12  # bits. With fewer, grey video is an ordinary one
# By Matroska's stereo mode: the halves that hold the left and the right eye.
_EYES = {
    "left_right": ("left", "right"),
    "right_left": ("right", "left"),
    "top_bottom": ("top", "bottom"),
    "bottom_top": ("bottom", "top"),
}


def open_container(file: BinaryIO, name: str, raw: Mapping[str, str] | None = None) -> av.container.InputContainer:
    """Open a video file. raw: the video_size and the pixel_format of a raw one."""
    if file.seekable() and not file.seek(0, os.SEEK_END):  # FFmpeg would seek before its beginning
        raise DmvcError(f"{name} is empty")
    if file.seekable() and not raw and is_cut_short(file):
        notice(CUT_SHORT.format(name))
    form = "rawvideo" if raw else None
    if file.seekable():
        file.seek(0)
    if not raw and file.seekable():  # by its name, FFmpeg would take a run of pictures for a single one
        start, _ = file.read(len(JPEG)), file.seek(0)
        form = _PICTURE_RUNS.get(start) or _PICTURE_RUNS.get(start[:2])
    try:
        return av.open(file, "r", form, options={**ONLY_THIS_FILE, **(raw or {})}, metadata_errors="replace")
    except (av.FFmpegError, OSError):
        raise DmvcError(f"{name} is not a clip in a known format, or is damaged") from None


def playback_of(
    container: av.container.InputContainer, stream: av.VideoStream, first: av.VideoFrame | None
) -> Playback:
    """Read a stream's frame rate and colour tags. Its first frame, if one is decoded, knows the colour best."""
    codec = stream.codec_context
    is_bare = container.format.name in ("h264", "hevc")  # for which FFmpeg makes up an average
    rate = (codec.framerate if is_bare else None) or stream.average_rate
    if rate is not None and rate > MOST_FRAME_RATE:  # a clock's rate, where a camera names no frame rate
        notice(f"a video names no usable frame rate, so it gets {Playback.frame_rate} Hz; --frame-rate sets it")
        rate = Playback.frame_rate
    source = first or codec
    is_rgb = source.format is not None and (source.format.is_rgb or source.format.has_palette)
    is_full = is_rgb or (source.format is not None and source.format.name.startswith("yuvj"))
    return Playback(
        Fraction(rate or stream.guessed_rate or Playback.frame_rate).limit_denominator(2**16),
        OF_PICTURES.range if is_full else int(source.color_range),
        OF_PICTURES.matrix if is_rgb else int(source.colorspace),
        int(codec.color_primaries),
        int(codec.color_trc),
        stream.sample_aspect_ratio or Fraction(1),
    )


def video_stream(container: av.container.InputContainer, name: InputName) -> tuple[av.VideoStream, InputName]:
    """Choose a file's video track. Returns it with the name, whose side is gone if that chose the track."""
    streams = [each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic]
    if not streams or container.format.name == "tty":
        indexed = "mp4" in container.format.name and not container.streams
        raise DmvcError(f"{name.path} has no video{'; it may be cut short before its index' * indexed}")
    if name.side is not None and streams[0].disposition & av.stream.Disposition.multilayer:
        raise DmvcError(f"{name.path} has its views in layers (MV-HEVC), and only the first can be read")
    if len(streams) == 1 or name.side is None:
        return streams[0], name
    if name.side not in ("left", "right"):
        raise DmvcError(f"{name.path} has {len(streams)} video tracks, of which :left and :right name the first two")
    return streams[name.side == "right"], replace(name, side=None)


def note_other_tracks(container: av.container.InputContainer, stream: av.VideoStream, name: InputName) -> None:
    """Tell the user of all that the file holds beside this track."""
    path, count = (
        name.path,
        sum(not v.disposition & av.stream.Disposition.attached_pic for v in container.streams.video),
    )
    if count > 1 and name.side is None:
        notice(f"{path} has {count} video tracks; took the first (name one as {path}:left or {path}:right)")
    elif count > 2:
        notice(f"{path} has {count} video tracks, of which only the first two can be named")
    if stream.disposition & av.stream.Disposition.multilayer:
        notice(f"{path}: left out its second view or layer")
    if others := [text for kind, text in _OTHER_TRACKS.items() if any(each.type == kind for each in container.streams)]:
        notice(f"{path}: left out {' and '.join(others)}")


@contextmanager
def open_video(
    file: BinaryIO, given: InputName, reading: Reading, raw: Mapping[str, str] | None = None
) -> Iterator[Clip]:
    """Read a file's frames as a player shows them. If the first is grey or deep, all are looked at beforehand."""

    @contextmanager
    def track() -> Iterator[tuple[av.VideoStream, InputName, Iterator[av.VideoFrame]]]:
        with open_container(file, str(given.path), raw) as container:
            stream, name = video_stream(container, given)
            note_other_tracks(container, stream, given)
            yield stream, name, decoded(container, stream, given.path, reading.hidden)

    with track() as (stream, name, pictures):
        if (first := next(pictures, None)) is None:
            raise DmvcError(f"{name.path} has no frames")
        require_size(first.width, first.height, str(name.path))
        model, pictures = first, itertools.chain([first], pictures)
        is_deep = _is_deep(first) and not name.bits and not reading.short_form
        used = foreseen_range(_samples(first, first)) if is_deep else None
        may_change = _is_grey(first) and reading.colour and stream.codec_context.name not in _ONE_FORMAT
        if reading.short_form or not file.seekable() or not (used or may_change):
            yield _clip(stream, name, pictures, first, model, used, reading)
            return
        if used:
            used = used_range(_samples(each, first) for each in pictures)
        else:
            model = next((each for each in pictures if not _is_grey(each)), first)
    with track() as (stream, name, pictures):
        yield _clip(stream, name, itertools.chain([next(pictures)], pictures), first, model, used, reading)


def _clip(
    stream: av.VideoStream,
    name: InputName,
    pictures: Iterator[av.VideoFrame],
    first: av.VideoFrame,
    model: av.VideoFrame,
    used: SampleRange | None,
    reading: Reading,
) -> Clip:
    """All frames get the first one's size and the model's format."""
    path, turn, playback = name.path, Turn.of(first), playback_of(stream.container, stream, model)  # type: ignore[arg-type]
    if turn != Turn():
        notice(f"{path}: turned the frames upright, as a player shows them")
    if first.interlaced_frame:
        notice(f"{path} is interlaced; each pair of fields was coded as one progressive frame")
    if not _is_grey(model) and (matrix := unusual_matrix(playback.matrix)):
        if model.format.name not in _AS_CODED[:3]:
            raise DmvcError(f"{path} has the colour matrix {matrix}, which cannot be converted; use BT.709 or BT.601")
        notice(f"{path} has the colour matrix {matrix}; only .mkv and .mp4 outputs will show its colours right")
    if model.format.name not in _AS_CODED and not used:
        notice(f"{path}: converted {model.format.name} to 8-bit {'grey' if _is_grey(model) else '4:2:0'}")

    def converted(picture: av.VideoFrame) -> Frame:
        if (picture.width, picture.height) != (first.width, first.height):
            notice(f"{path} changes its size; scaled all frames to the first one's")
        if _is_grey(model) and not _is_grey(picture):
            reading.lose_colour(str(path))
        if used or (name.bits and _is_deep(first, 16)):
            return from_picture(in_eight_bits(_samples(picture, first), str(path), name.bits, used))
        return _in_eight_bits(picture, (first.width, first.height), model, path)

    playback = replace(playback, range=FULL, tags=Tags(used)) if used else playback
    clip = Clip.of(str(path), turn.playback(playback), (turn.upright(converted(each)) for each in pictures))
    return clip.half(name if reading.short_form else _eye(name, stream, first))


def _eye(name: InputName, stream: av.VideoStream, first: av.VideoFrame) -> InputName:
    """Where a file says how its views are packed, `:left` and `:right` name the eyes."""
    mode = stream.metadata.get("stereo_mode") or stream.metadata.get("STEREO_MODE", "mono")
    if mode == "mono" and (packing := first.side_data.get("STEREO3D")) is not None:
        kind, flags = np.frombuffer(bytes(packing), np.int32)[:2].tolist()  # of FFmpeg's AVStereo3D
        mode = [*_EYES][2 * kind - 2 + flags % 2] if kind in (1, 2) else "interleaved" if 2 < kind < 8 else mode
    if name.side not in ("left", "right") or mode == "mono":
        return name
    if mode not in _EYES:
        raise DmvcError(f"{name.path} has its views packed as {mode}, so neither is a half of its frames")
    return replace(name, side=_EYES[mode][name.side == "right"])


def _is_grey(picture: av.VideoFrame) -> bool:
    return picture.format.name.startswith(("gray", "ya", "mono"))


def _is_deep(picture: av.VideoFrame, bits: int = _DEEP_FROM) -> bool:
    return (picture.format.is_rgb or _is_grey(picture)) and bits <= picture.format.components[0].bits <= 16


def _samples(picture: av.VideoFrame, first: av.VideoFrame) -> Samples:
    samples = picture.reformat(first.width, first.height, "gray16le" if _is_grey(first) else "rgb48le").to_ndarray()
    return np.atleast_3d(samples).transpose(2, 0, 1)


def _in_eight_bits(picture: av.VideoFrame, size: tuple[int, int], model: av.VideoFrame, path: Path) -> Frame:
    """Convert to grey or 4:2:0, in the clip's own range and matrix."""
    if model.format.is_rgb or model.format.has_palette:
        return from_picture(picture.reformat(*size, "rgb24").to_ndarray().transpose(2, 0, 1).astype(np.uint8))
    layout = "gray" if _is_grey(picture) else "yuvj420p" if picture.format.name.startswith("yuvj") else "yuv420p"
    try:
        frame = from_av(picture.reformat(*size, "gray" if _is_grey(model) else layout, interpolation="BICUBIC"))
    except (av.FFmpegError, OSError):
        raise DmvcError(f"{path} has frames in {picture.format.name} that FFmpeg cannot convert") from None
    return with_channels(frame, 1 if _is_grey(model) else 3)
