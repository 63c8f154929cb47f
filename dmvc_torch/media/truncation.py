"""Whether a video file ends before its container says it does. FFmpeg reads such a file without a word."""

import os
from typing import BinaryIO

_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_TS_PACKET = 188


def is_cut_short(file: BinaryIO) -> bool:
    """Check a Matroska, MP4 or TS file's length against its container's. Leaves the file at its beginning."""
    size, head = file.seek(0, os.SEEK_END), _read(file, 0, 2 * _TS_PACKET)
    if head[::_TS_PACKET] == b"GG" and not head.startswith(b"GIF"):
        file.seek(0)
        return size % _TS_PACKET > 0
    declared = _end_of_segment(head[:128]) if head.startswith(_MATROSKA) else 0
    if head[4:8] == b"ftyp":
        while (box := _read(file, declared, 16))[4:8].isalnum():
            length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4])
            declared += length
            if length < 8 or declared >= size:  # 0 means to the end of the file
                break
    file.seek(0)
    return declared > size


def _end_of_segment(head: bytes) -> int:
    """Read where a Matroska segment ends; 0 if that is not stated, as in a recording that was streamed."""
    start = head.find(_SEGMENT) + len(_SEGMENT)
    if not len(_SEGMENT) <= start < len(head):
        return 0
    width = 9 - head[start].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(head[start : start + width]) & unknown
    return 0 if length == unknown else start + width + length


def _read(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)
