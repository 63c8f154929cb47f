"""The shape of a Matroska track's pixels. FFmpeg takes it from a field that PyAV cannot set, so it is put in later."""

import re
from fractions import Fraction
from pathlib import Path

ROOM = "aspect?"  # a track's title that holds as many bytes as the display size needs
_HEAD = 4096
# The title, the elements up to Video, its length, the sizes in pixels, and a DisplayUnit of "unknown".
_TRACK = re.compile(rb"(?s)\x53\x6e\x87%s(.*?\xe0)([\x80-\xf0])(\xb0.*?)\x54\xb2\x81\x04" % re.escape(ROOM.encode()))


def set_display_shape(path: Path, width: int, height: int, aspect: Fraction) -> bool:
    """Trade the title `ROOM` for DisplayWidth and DisplayHeight, so that nothing else moves. False if it fails."""
    with path.open("r+b") as file:
        if (found := _TRACK.search(file.read(_HEAD))) is None:
            return False
        shape = (aspect * width / height).limit_denominator(2**16)
        across, down = (each * -(-height // shape.denominator) for each in shape.as_integer_ratio())
        file.seek(found.start())
        file.write(found[1] + bytes([found[2][0] + 3 + len(ROOM)]) + found[3])
        file.write(b"\x54\xb0\x84" + across.to_bytes(4) + b"\x54\xba\x84" + down.to_bytes(4))
    return True
