"""Finding an H.264 stream in a file: bare, or in a container such as MP4."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import av

from dmvc_torch.codecs.multiterminal.display import Display
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.demux import note_other_tracks, open_container, playback_of, video_stream
from dmvc_torch.media.files import explained
from dmvc_torch.media.h264 import START
from dmvc_torch.media.names import InputName
from dmvc_torch.media.packets import whole_packets
from dmvc_torch.media.pictures import H264_SUFFIXES
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.turn import Turn
from dmvc_torch.streams.damage import runs

_CHUNK = 2**22


@dataclass(frozen=True)
class CodedClip:
    name: str
    playback: Playback
    chunks: Iterator[bytes]  # in the form of Annex B
    shape: tuple[int, int, int] | None = None  # of the raw clip that it was made from, which may be grey or odd
    display: Display = field(default_factory=Display)


@contextmanager
def open_h264(source: Path | bytes, name: InputName) -> Iterator[CodedClip | None]:
    """Open the H.264 stream of a file. Yields None if it holds other video, or if the name asks for half a frame."""
    label = str(name.path)
    with explained("read", label):
        file: BinaryIO = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
    with file:
        is_bare = source.suffix.lower() in H264_SUFFIXES if isinstance(source, Path) else START in source[:4]
        playback, display = Playback(), Display()
        try:
            with open_container(file, label) as container:
                is_bare = container.format.name == "h264"
                stream, rest = video_stream(container, name)
                is_h264 = stream.codec_context is not None and stream.codec_context.name == "h264" and not rest.side
                if is_h264:
                    playback = playback_of(container, stream, None)
                    display = Display() if is_bare else _display_of(container, stream)
        except DmvcError:
            if not is_bare:  # of a bare stream, our own parser says more
                raise
            is_h264 = True
        file.seek(0)
        chunks = iter(lambda: file.read(_CHUNK), b"") if is_bare else _unpacked(file, name)
        yield CodedClip(label, playback, chunks, display=display) if is_h264 else None


def _display_of(container: av.container.InputContainer, stream: av.VideoStream) -> Display:
    """Read the edit list from the packets' flags, and the rotation from the first frame that is shown."""
    turn, hidden = None, []
    with suppress(av.FFmpegError):  # `_unpacked` names the damage
        for number, packet in enumerate(container.demux(stream)):
            hidden += [number] * (packet.is_discard and packet.size > 0)
            turn = turn or next(map(Turn.of, packet.decode()), None)
    return Display() if turn is None else Display(turn, tuple(runs(hidden)))


def _unpacked(file: BinaryIO, name: InputName) -> Iterator[bytes]:
    with open_container(file, str(name.path)) as container:
        stream, _ = video_stream(container, name)
        notice(f"{name.path}: took its H.264 stream, and left out the container")
        note_other_tracks(container, stream, name)
        try:
            to_annex_b = av.BitStreamFilterContext("h264_mp4toannexb", stream)
            for packet in whole_packets(container, stream, name.path):
                if packet.is_corrupt:
                    raise DmvcError(f"{name.path} is damaged or cut short")
                yield from map(bytes, to_annex_b.filter(packet if packet.size else None))
        except av.FFmpegError as error:
            raise DmvcError(f"{name.path} is damaged or cut short: {error.strerror}") from None
