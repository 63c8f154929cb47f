"""Video files, through FFmpeg. It passes over much in silence, so this tells the user what it has left out."""

import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.appended import JPEG
from dmvc_torch.media.clip import Clip
from dmvc_torch.media.display import OF_PICTURES, from_picture, unusual_matrix
from dmvc_torch.media.frames import Frame, from_av
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pixels import from_array
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.truncation import is_cut_short
from dmvc_torch.media.turn import Turn

ONLY_THIS_FILE = {"protocol_whitelist": "none"}  # a playlist must not open other files or the network
_AS_CODED = ("gray", "yuv420p", "yuvj420p", "nv12", "nv21")
_OTHER_TRACKS = {"audio": "the sound", "subtitle": "the subtitles", "data": "the data tracks"}
_ONE_FRAME_A_PACKET = ("h264", "hevc", "mpeg2video", "mpeg1video")
_PICTURE_RUNS = {JPEG: "mjpeg", b"P5": "pgm_pipe", b"P6": "ppm_pipe"}
_UNEVEN = 1.4  # the ratio of two frames' durations from which the rate counts as variable


def open_container(file: BinaryIO, name: str, raw: Mapping[str, str] | None = None) -> av.container.InputContainer:
    """Open a video file. raw: the video_size and the pixel_format of a raw one."""
    if file.seekable() and not file.seek(0, os.SEEK_END):  # FFmpeg would seek before its beginning
        raise DmvcError(f"{name} is empty")
    if file.seekable() and not raw and is_cut_short(file):
        raise DmvcError(f"{name} is cut short")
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
        raise DmvcError(f"{name.path} has no video")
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


def from_container(container: av.container.InputContainer, given: InputName, hidden: bool = False) -> Clip:
    """Read a file's frames as a player shows them. hidden: read those that its edit list hides at the start."""
    (stream, name), path = video_stream(container, given), given.path
    note_other_tracks(container, stream, given)
    pictures = _decoded(container, stream, path, hidden)
    if (first := next(pictures, None)) is None:
        raise DmvcError(f"{path} has no frames")
    require_size(first.width, first.height, str(path))
    turn, playback = Turn.of(first), playback_of(container, stream, first)
    if turn != Turn():
        notice(f"{path}: turned the frames upright, as a player shows them")
    if first.interlaced_frame:
        notice(f"{path} is interlaced; each pair of fields was coded as one progressive frame")
    if not _is_grey(first) and (matrix := unusual_matrix(playback.matrix)):
        if first.format.name not in _AS_CODED[:3]:
            raise DmvcError(f"{path} has the colour matrix {matrix}, which cannot be converted; use BT.709 or BT.601")
        notice(f"{path} has the colour matrix {matrix}; only .mkv and .mp4 outputs will show its colours right")
    if first.format.name not in _AS_CODED:
        notice(f"{path}: converted {first.format.name} to 8-bit {'grey' if _is_grey(first) else '4:2:0'}")
    frames = (turn.upright(_converted(picture, first, name)) for picture in itertools.chain([first], pictures))
    return Clip.of(str(path), turn.playback(playback), frames).half(name)


def _decoded(
    container: av.container.InputContainer, stream: av.VideoStream, path: Path, hidden: bool
) -> Iterator[av.VideoFrame]:
    """Decode a track. Damage and an early end are refused, and frames that cannot be shown get a note."""
    if stream.codec_context is None:
        raise DmvcError(f"{path} has video in a codec that FFmpeg cannot decode")
    tally = _Tally(path, stream.codec_context.name in _ONE_FRAME_A_PACKET)
    try:
        for packet in container.demux(stream):
            if hidden and packet.size:  # a copy does not have the flag that makes the decoder drop its frame
                yield from stream.codec_context.decode(av.Packet(bytes(packet)) if packet.is_discard else None)
                if not packet.is_discard:
                    return
                continue
            tally.add_packet(packet)
            try:
                pictures = packet.decode()
            except av.FFmpegError:
                if tally.has_key:
                    raise
                continue
            for picture in pictures:
                if not (packet.is_corrupt or picture.is_corrupt):
                    tally.add_frame(picture)
                    yield picture
                elif tally.has_key:
                    raise DmvcError(f"{path} is damaged or cut short at frame {tally.frames}")
    except av.FFmpegError as error:
        raise DmvcError(f"{path} is damaged or cut short at frame {tally.frames}: {error.strerror}") from None
    if container.format.name == "yuv4mpegpipe" and path.is_file() and tally.frames and tally.end < path.stat().st_size:
        raise DmvcError(f"{path} is cut short at frame {tally.frames}")
    tally.finish()


@dataclass
class _Tally:
    """Compares a track's packets with its frames. References match frame for frame, so each lost one matters."""

    path: Path
    exact: bool  # whether each packet should give a frame
    packets: int = 0
    frames: int = 0
    hidden: int = 0  # packets outside the edit list, since the last note
    leading: int = 0  # packets before the first key frame
    has_key: bool = False
    end: int = 0  # in the file
    times: tuple[int, ...] = ()  # of the last three frames

    def add_packet(self, packet: av.Packet) -> None:
        if packet.size:
            self.end, self.has_key = (packet.pos or 0) + packet.size, self.has_key or packet.is_keyframe
            self.packets, self.hidden = self.packets + (not packet.is_discard), self.hidden + packet.is_discard
            self.leading += not self.has_key and not packet.is_discard

    def add_frame(self, picture: av.VideoFrame) -> None:
        if not self.frames:
            self.leading *= self.has_key and picture.key_frame  # else the decoder has started without a key frame
            self._note(self.leading)
        self.frames, self.exact = self.frames + 1, self.exact and not picture.interlaced_frame
        self.times = (*self.times[-2:], picture.pts) if picture.pts is not None else ()
        durations = sorted(np.diff(self.times))
        if len(durations) == 2 and durations[1] > _UNEVEN * durations[0] + 1:
            notice(f"{self.path} has a variable frame rate or gaps; its frames are coded at their mean rate")

    def finish(self) -> None:
        self._note((self.packets - self.leading - self.frames) * (self.exact and self.frames > 0))

    def _note(self, lost: int) -> None:
        if lost > 0:
            notice(f"{self.path}: left out {lost} frame(s) that cannot be decoded, since it begins in mid-GOP")
        if self.hidden:
            notice(f"{self.path}: left out {self.hidden} frame(s) that its edit list hides")
        self.hidden = 0


def _is_grey(picture: av.VideoFrame) -> bool:
    return picture.format.name.startswith(("gray", "ya", "mono"))


def _converted(picture: av.VideoFrame, first: av.VideoFrame, name: InputName) -> Frame:
    """Convert to 8-bit grey or 4:2:0 of the first frame's size, in the clip's own range and matrix."""
    size, is_rgb = (first.width, first.height), first.format.is_rgb or first.format.has_palette
    if (picture.width, picture.height) != size:
        notice(f"{name.path} changes its size; scaled all frames to the first one's")
    if (is_rgb or _is_grey(first)) and first.format.components[0].bits == 16 and (name.bits or picture is first):
        samples = picture.reformat(*size, "rgb48le" if is_rgb else "gray16le").to_ndarray()
        pixels = from_array(samples, str(name.path), channels_first=False, bits=name.bits)  # it notes unused bits
        if name.bits:
            return from_picture(pixels)
    if is_rgb:
        return from_picture(picture.reformat(*size, "rgb24").to_ndarray().transpose(2, 0, 1).astype(np.uint8))
    layout = "gray" if _is_grey(first) else "yuvj420p" if picture.format.name.startswith("yuvj") else "yuv420p"
    try:
        return from_av(picture.reformat(*size, layout, interpolation="BICUBIC"))
    except (av.FFmpegError, OSError):
        raise DmvcError(f"{name.path} has frames in {picture.format.name} that FFmpeg cannot convert") from None
