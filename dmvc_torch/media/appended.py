"""What follows the first picture of a file, which Pillow passes over: more frames, or a phone's short video."""

import re

JPEG = b"\xff\xd8\xff"
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # one that ends the picture, or has a length
_END_OF_JPEG = 0xD9
_NEXT_PNG = b"IEND\xaeB`\x82\x89PNG"
_NETPBM = re.compile(rb"P[56]\s+\d+\s+\d+\s+\d+\s")


def count_pictures(data: bytes) -> int:
    """Count the JPEG, PNG or PPM pictures that stand one after the other, as a camera streams them."""
    if data.startswith(JPEG):
        count = position = 0
        while (position := data.find(JPEG, position)) >= 0:
            count, position = count + 1, _end_of_jpeg(data, position)
        return count
    header = _NETPBM.match(data)
    return data.count(header[0]) if header else 1 + data.count(_NEXT_PNG)


def has_video_after(data: bytes) -> bool:
    """Recognise a motion photo: a JPEG picture, and then an MP4 file."""
    return data.startswith(JPEG) and re.search(rb"\0\0\0.ftyp", data[_end_of_jpeg(data, 0) :], re.DOTALL) is not None


def is_whole_jpeg(data: bytes) -> bool:
    return _end_of_jpeg(data + b"\0", 0) <= len(data)


def _end_of_jpeg(data: bytes, position: int) -> int:
    """Step from segment to segment, since one may hold a thumbnail with its own end."""
    while (marker := _MARKER.search(data, position)) is not None:
        if marker[0][1] == _END_OF_JPEG:
            return marker.end()
        position = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    return len(data)
