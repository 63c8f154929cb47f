"""Decoding a stream picture by picture, with FFmpeg."""

import av

from dmvc_torch.codecs.multiterminal.h264.headers import Headers
from dmvc_torch.codecs.multiterminal.h264.stream import to_unit, unit_reader
from dmvc_torch.codecs.multiterminal.h264.syntax import MalformedError
from dmvc_torch.media.frames import Frame, from_av
from dmvc_torch.media.h264 import IDR_SLICE, PICTURE_SET, SEQUENCE_SET, SLICE, START

# A VUI with nothing but its bitstream restriction, which says that no picture is ever held back (Annex E.1.1):
# eight absent parts; vectors may cross borders; no limits on bytes or bits; the longest vectors; 0 and 16 pictures.
_NO_REORDERING = "0" * 8 + "1" + "1" + "1" + "1" + 2 * "000010000" + "1" + "000010001"


class Player:
    """Gives each picture at once, in whole macroblocks: motion may point at what cropping hides.

    FFmpeg delays its output where a stream allows reordering or skips in its picture order, even with `low_delay`,
    and in its strict mode it refuses a damaged SEI. So it gets only the slices and the parameter sets, with a VUI
    of our own. Neither changes a pixel.
    """

    def __init__(self) -> None:
        self._codec = av.VideoCodecContext.create("h264", "r")
        self._codec.thread_count, self._codec.options = 1, {"err_detect": "explode", "apply_cropping": "0"}
        self._codec.flags |= av.codec.context.Flags.low_delay

    def decode(self, coded: bytes) -> Frame | None:
        """Decode one picture's bytes. Returns None unless they are intact, and follow the last picture in time."""
        units = [unit for each in coded.split(START)[1:] if (unit := each.rstrip(b"\0"))]
        kept = [each for each in units if each[0] & 31 in (SLICE, IDR_SLICE, SEQUENCE_SET, PICTURE_SET)]
        try:
            packet = b"".join(START + (_with_our_vui(each) if each[0] & 31 == SEQUENCE_SET else each) for each in kept)
            pictures = self._codec.decode(av.Packet(packet))
        except (av.FFmpegError, MalformedError):
            return None
        return from_av(pictures[0]) if len(pictures) == 1 and not pictures[0].is_corrupt else None


def _with_our_vui(sequence_set: bytes) -> bytes:
    Headers().read_set(reader := unit_reader(sequence_set))  # which stops before the VUI
    return to_unit(reader.bits[: reader.position] + "1" + _NO_REORDERING)
