"""Reading clips as people have them: video files, raw I420, and folders of frames."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.display import LIMITED, OF_PICTURES, from_picture
from dmvc_torch.media.files import explained, is_hidden, natural
from dmvc_torch.media.frames import Frame, from_av, shape_of, with_channels
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.pictures import PICTURE_SUFFIXES, VIDEO_SUFFIXES, Pixels, is_picture, read_picture
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.truncation import is_cut_short

RAW_SUFFIXES = (".yuv", ".i420")
_NOT_CLIPS = re.compile(r"tty|image2|_pipe$")  # FFmpeg's readers of text and of single pictures
_AS_CODED = ("gray", "yuv420p", "yuvj420p", "nv12", "nv21")
_ONLY_THIS_FILE = {"protocol_whitelist": "none"}  # a playlist must not open other files or the network


@dataclass(frozen=True)
class Clip:
    """An open clip, whose frames can be read once."""

    name: str
    shape: tuple[int, int, int]  # channels, height and width
    playback: Playback
    frames: Iterator[Frame]

    @classmethod
    def of(cls, name: str, playback: Playback, frames: Iterator[Frame]) -> "Clip":
        if (first := next(frames, None)) is None:
            raise DmvcError(f"{name} has no frames")
        return cls(name, shape_of(first), playback, itertools.chain([first], frames))

    def in_grey(self) -> "Clip":
        """Keep only luma, with its range stated: untagged grey would count as full range, and colour does not."""
        if self.shape[0] == 1:
            return self
        playback = replace(self.playback, range=self.playback.range or LIMITED)
        return Clip(self.name, (1, *self.shape[1:]), playback, (frame[:1] for frame in self.frames))


def is_clip(name: str | os.PathLike[str]) -> bool:
    """Whether an input is to be read as a clip when nothing else says so. What reads as a picture is one."""
    path = Path(name)
    if not path.is_file() or is_picture(path):
        return path.is_dir() or (not path.exists() and path.suffix.lower() in VIDEO_SUFFIXES + RAW_SUFFIXES)
    if path.suffix.lower() in VIDEO_SUFFIXES + RAW_SUFFIXES:
        return True
    try:
        with path.open("rb") as file, av.open(file, "r", options=_ONLY_THIS_FILE) as container:
            return path.suffix.lower() not in PICTURE_SUFFIXES and not _NOT_CLIPS.search(container.format.name)
    except (av.FFmpegError, OSError):
        return False


@contextmanager
def open_clip(path: Path, size: tuple[int, int] | None = None) -> Iterator[Clip]:
    """size: the width and height of a raw I420 file."""
    if path.is_dir():
        if size is not None:
            raise DmvcError(f"{path} is a folder; a size is only for raw I420")
        yield from_pictures(str(path), ((str(each), read_picture(each)) for each in _numbered_frames(path)))
        return
    if size is None and path.suffix.lower() in RAW_SUFFIXES:
        raise DmvcError(f"{path} is raw video, so it needs its size: --size WxH")
    with explained("read", path):
        file = path.open("rb")
    with file:
        if size is not None:
            yield Clip.of(str(path), Playback(), _raw_frames(file, path, *size))
            return
        with open_container(file, str(path)) as container:
            yield from_container(container, path)


def open_container(file: BinaryIO, name: str) -> av.container.InputContainer:
    if file.seekable() and not file.seek(0, os.SEEK_END):  # FFmpeg would seek before its beginning
        raise DmvcError(f"{name} is empty")
    if file.seekable() and is_cut_short(file):
        raise DmvcError(f"{name} is cut short")
    try:
        return av.open(file, "r", options=_ONLY_THIS_FILE, metadata_errors="replace")
    except (av.FFmpegError, OSError):
        raise DmvcError(f"{name} is not a clip in a known format, or is damaged") from None


def from_pictures(name: str, pictures: Iterable[tuple[str, Pixels]]) -> Clip:
    """From pictures with their names. All get the first one's channels."""

    def frames() -> Iterator[Frame]:
        shape = None
        for label, pixels in pictures:
            shape = shape or pixels.shape
            if pixels.shape[1:] != shape[1:]:
                sizes = f"{pixels.shape[2]}x{pixels.shape[1]}, not the first frame's {shape[2]}x{shape[1]}"
                raise DmvcError(f"{label} has the size {sizes}")
            if len(pixels) > shape[0]:
                notice(f"{name} begins grey, so its later colour was dropped")
            yield with_channels(from_picture(pixels), shape[0])

    return Clip.of(name, OF_PICTURES, frames())


def _numbered_frames(folder: Path) -> list[Path]:
    with explained("read", folder):
        paths = [p for p in folder.iterdir() if p.suffix.lower() in PICTURE_SUFFIXES and not is_hidden(p, folder)]
    numbered = sorted((path for path in paths if re.search(r"\d", path.stem)), key=natural)
    if not numbered:
        raise DmvcError(f"{folder} is a folder with no numbered frames")
    if len(numbered) < len(paths):
        notice(f"{folder}: left out {len(paths) - len(numbered)} picture(s) with no number")
    return numbered


def _raw_frames(file: BinaryIO, path: Path, width: int, height: int) -> Iterator[Frame]:
    require_size(width, height, str(path))
    luma, half = width * height, (2, -(-height // 2), -(-width // 2))
    size = luma + int(np.prod(half))

    def misfit(length: int) -> DmvcError:
        return DmvcError(
            f"{path} has {length} bytes, which is no whole number of {width}x{height} I420 frames of {size}"
        )

    if path.is_file() and path.stat().st_size % size:
        raise misfit(path.stat().st_size)
    for number, data in enumerate(iter(lambda: file.read(size), b"")):
        if len(data) < size:
            raise misfit(number * size + len(data))
        samples = np.frombuffer(data, np.uint8)
        yield [samples[:luma].reshape(1, height, width), samples[luma:].reshape(half)]


def video_stream(container: av.container.InputContainer, name: str) -> av.VideoStream:
    streams = [each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic]
    if not streams or container.format.name == "tty":
        raise DmvcError(f"{name} has no video")
    return streams[0]


def playback_of(
    container: av.container.InputContainer, stream: av.VideoStream, first: av.VideoFrame | None
) -> Playback:
    """Read a stream's frame rate and colour tags. Its first frame, if one is decoded, knows the colour best."""
    codec = stream.codec_context
    is_bare = container.format.name in ("h264", "hevc")  # for which FFmpeg makes up an average
    rate = (codec.framerate if is_bare else None) or stream.average_rate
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


def from_container(container: av.container.InputContainer, path: Path) -> Clip:
    stream = video_stream(container, str(path))
    if container.streams.audio:
        notice(f"{path}: left out the sound")
    pictures = _decoded(container, stream, path)
    if (first := next(pictures, None)) is None:
        raise DmvcError(f"{path} has no frames")
    require_size(first.width, first.height, str(path))
    turn, playback = _Turn.of(first), playback_of(container, stream, first)
    if turn != _Turn():
        notice(f"{path}: turned the frames upright, as a player shows them")
    if turn.transposed:
        playback = replace(playback, pixel_aspect=1 / playback.pixel_aspect)
    if first.format.name not in _AS_CODED:
        notice(f"{path}: converted {first.format.name} to 8-bit {'grey' if _is_grey(first) else '4:2:0'}")
    frames = (turn.upright(_converted(picture, first, path)) for picture in itertools.chain([first], pictures))
    return Clip.of(str(path), playback, frames)


def _decoded(container: av.container.InputContainer, stream: av.VideoStream, path: Path) -> Iterator[av.VideoFrame]:
    """Decode a stream's frames, and refuse the damage and the early end that FFmpeg would pass over."""
    if stream.codec_context is None:
        raise DmvcError(f"{path} has video in a codec that FFmpeg cannot decode")
    count = end = 0
    try:
        for packet in container.demux(stream):
            if packet.size:
                end = (packet.pos or 0) + packet.size
            for picture in packet.decode():
                if packet.is_corrupt or picture.is_corrupt:
                    raise DmvcError(f"{path} is damaged or cut short at frame {count}")
                count += 1
                yield picture
    except av.FFmpegError as error:
        raise DmvcError(f"{path} is damaged or cut short at frame {count}: {error.strerror}") from None
    if container.format.name == "yuv4mpegpipe" and path.is_file() and count and end < path.stat().st_size:
        raise DmvcError(f"{path} is cut short at frame {count}")


def _is_grey(picture: av.VideoFrame) -> bool:
    return picture.format.name.startswith(("gray", "ya", "mono"))


def _converted(picture: av.VideoFrame, first: av.VideoFrame, path: Path) -> Frame:
    """8-bit grey or 4:2:0 of the first frame's size, in the clip's own range and matrix."""
    size = first.width, first.height
    if (picture.width, picture.height) != size:
        notice(f"{path} changes its size; scaled all frames to the first one's")
    if first.format.is_rgb or first.format.has_palette:
        return from_picture(picture.reformat(*size, "rgb24").to_ndarray().transpose(2, 0, 1).astype(np.uint8))
    layout = "gray" if _is_grey(first) else "yuvj420p" if picture.format.name.startswith("yuvj") else "yuv420p"
    return from_av(picture.reformat(*size, layout, interpolation="BICUBIC"))


@dataclass(frozen=True)
class _Turn:
    """What a display matrix does to the planes."""

    transposed: bool = False
    down: int = 1  # -1 flips, after the transposition
    across: int = 1

    @classmethod
    def of(cls, picture: av.VideoFrame) -> "_Turn":
        matrix = picture.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return cls()
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()  # x' = a x + c y, y' = b x + d y
        transposed = abs(b) > abs(a)
        return cls(transposed, *(-1 if each < 0 else 1 for each in ((b, c) if transposed else (d, a))))

    def upright(self, frame: Frame) -> Frame:
        turned = (each.transpose(0, 2, 1) if self.transposed else each for each in frame)
        return [np.ascontiguousarray(each[:, :: self.down, :: self.across]) for each in turned]
