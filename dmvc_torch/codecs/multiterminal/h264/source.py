"""Finding an H.264 stream in a file: bare, or in a container such as MP4."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import av

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.files import explained
from dmvc_torch.media.pictures import H264_SUFFIXES
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import open_container, playback_of, video_stream

_CHUNK = 2**22


@dataclass(frozen=True)
class CodedClip:
    name: str
    playback: Playback
    chunks: Iterator[bytes]  # in the form of Annex B
    shape: tuple[int, int, int] | None = None  # of the raw clip that it was made from, which may be grey or odd


@contextmanager
def open_h264(source: Path | bytes, name: str) -> Iterator[CodedClip | None]:
    """Open the H.264 stream of a file. Yields None if the file holds other video."""
    with explained("read", name):
        file: BinaryIO = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
    with file:
        is_bare, playback = isinstance(source, Path) and source.suffix.lower() in H264_SUFFIXES, Playback()
        try:
            with open_container(file, name) as container:
                is_bare = container.format.name == "h264"
                stream = video_stream(container, name)
                is_h264 = stream.codec_context is not None and stream.codec_context.name == "h264"
                if is_h264:
                    playback = playback_of(container, stream, None)
        except DmvcError:
            if not is_bare:  # of a bare stream, our own parser says more
                raise
            is_h264 = True
        file.seek(0)
        if not is_h264:
            yield None
        else:
            yield CodedClip(name, playback, iter(lambda: file.read(_CHUNK), b"") if is_bare else _unpacked(file, name))


def _unpacked(file: BinaryIO, name: str) -> Iterator[bytes]:
    with open_container(file, name) as container:
        stream = video_stream(container, name)
        sound = " and the sound" * bool(container.streams.audio)
        notice(f"{name}: took its H.264 stream, and left out the container{sound}")
        try:
            to_annex_b = av.BitStreamFilterContext("h264_mp4toannexb", stream)
            for packet in container.demux(stream):
                if packet.is_corrupt:
                    raise DmvcError(f"{name} is damaged or cut short")
                yield from map(bytes, to_annex_b.filter(packet if packet.size else None))
        except av.FFmpegError as error:
            raise DmvcError(f"{name} is damaged or cut short: {error.strerror}") from None
