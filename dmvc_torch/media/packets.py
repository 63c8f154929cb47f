"""Decoding a video track. References match frame for frame, so each lost one is told of."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.appended import JPEG, is_whole_jpeg
from dmvc_torch.media.h264_gaps import Gaps

CUT_SHORT = "{} is cut short; took the frames that are whole"
_ONE_FRAME_A_PACKET = ("h264", "hevc", "mpeg2video", "mpeg1video")
_UNEVEN = 1.4  # the ratio of two frames' durations from which the rate counts as variable
_UNFRAMED = ("hevc", "mpegts")  # formats that do not say how long a packet is


def whole_packets(container: av.container.InputContainer, stream: av.VideoStream, path: Path) -> Iterator[av.Packet]:
    """Yield a track's packets, without a last one that the file ends inside. Then comes an empty one."""
    probes = stream.codec_context.name == "hevc" and container.format.name in _UNFRAMED
    held, gop = None, list[bytes]()
    for packet in container.demux(stream):
        if packet.is_corrupt and container.format.name == "rawvideo":
            raise DmvcError(f"{path} is cut short, or has another size or pixel format")
        if held is not None and not packet.size and _is_cut(held, gop, stream):
            notice(CUT_SHORT.format(path))
        elif held is not None:
            yield held
        if (held := packet if packet.size else None) is None:
            yield packet
        elif probes:
            gop[0 if packet.is_keyframe else len(gop) :] = [bytes(packet)]
        elif container.format.name in ("rawvideo", "yuv4mpegpipe") and not packet.is_corrupt:  # they may be live
            yield packet
            held = None


def _is_cut(last: av.Packet, gop: Sequence[bytes], stream: av.VideoStream) -> bool:
    if last.is_corrupt or (bytes(last).startswith(JPEG) and not is_whole_jpeg(bytes(last))):
        return True
    if not gop:
        return False

    def frames(tail: bytes) -> list[int]:
        decoder, found = av.VideoCodecContext.create("hevc", "r"), list[int]()
        decoder.extradata = stream.codec_context.extradata
        for data in [*gop[:-1], gop[-1] + tail, None]:
            with suppress(av.FFmpegError):
                pictures = decoder.decode(None if data is None else av.Packet(data))
                found += (zlib.crc32(each.to_ndarray(format="rgb24").tobytes()) for each in pictures)
        return found

    # FFmpeg's HEVC decoder reads on past the end without a word. A whole picture does not depend on what follows it.
    return frames(b"\x55" * 64) != frames(b"\xaa" * 64)


def decoded(
    container: av.container.InputContainer, stream: av.VideoStream, path: Path, hidden: bool
) -> Iterator[av.VideoFrame]:
    """Decode a track. Damage is refused, unless it is in the last packet. hidden: see `Reading`."""
    if (codec := stream.codec_context) is None:
        raise DmvcError(f"{path} has video in a codec that FFmpeg cannot decode")
    tally, gaps = (
        _Tally(path, codec.name in _ONE_FRAME_A_PACKET),
        Gaps(codec.extradata) if codec.name == "h264" else None,
    )
    fault = None  # until the next packet shows whether the file merely ends there
    try:
        for packet in whole_packets(container, stream, path):
            if hidden and packet.size:  # a copy does not have the flag that makes the decoder drop its frame
                yield from codec.decode(av.Packet(bytes(packet)) if packet.is_discard else None)
                if not packet.is_discard:
                    return
                continue
            if fault is not None and packet.size:
                raise DmvcError(f"{path} is damaged at frame {fault}")
            tally.add_packet(packet)
            if gaps is not None and packet.size and tally.has_key:
                gaps.add(bytes(packet))
            try:
                pictures = packet.decode()
            except av.FFmpegError:
                fault = tally.frames if tally.has_key else None
                continue
            for picture in pictures:
                if packet.is_corrupt or picture.is_corrupt:
                    fault = tally.frames if tally.has_key and fault is None else fault
                elif fault is None:
                    tally.add_frame(picture)
                    yield picture
    except av.FFmpegError as error:
        raise DmvcError(f"{path} is damaged or cut short at frame {tally.frames}: {error.strerror}") from None
    ends_early = container.format.name == "yuv4mpegpipe" and path.is_file() and tally.end < path.stat().st_size
    if fault is not None or (ends_early and tally.frames):
        notice(CUT_SHORT.format(path))
    else:
        tally.finish()
    if gaps is not None and (first := gaps.first()) is not None:
        notice(f"{path} lacks one or more frames near frame {first}, lost or never captured; later ones are early")


@dataclass
class _Tally:
    """Compares a track's packets with its frames."""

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
            self._note(self.leading, "it begins in mid-GOP")
        self.frames, self.exact = self.frames + 1, self.exact and not picture.interlaced_frame
        self.times = (*self.times[-2:], picture.pts) if picture.pts is not None else ()
        durations = sorted(np.diff(self.times))
        if len(durations) == 2 and durations[1] > _UNEVEN * durations[0] + 1:
            notice(f"{self.path} has a variable frame rate or gaps; its frames are coded at their mean rate")

    def finish(self) -> None:
        lost = (self.packets - self.leading - self.frames) * (self.exact and self.frames > 0)
        self._note(lost, "it begins in mid-GOP or has lost a frame that they need")

    def _note(self, lost: int, cause: str) -> None:
        if lost > 0:
            notice(f"{self.path}: left out {lost} frame(s) that cannot be decoded, since {cause}")
        if self.hidden:
            notice(f"{self.path}: left out {self.hidden} frame(s) that its edit list hides")
        self.hidden = 0
