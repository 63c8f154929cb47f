"""Telling a clip from a picture. FFmpeg is loaded only for a file that is no known picture."""

import os
import re
from pathlib import Path

from dmvc_torch.media.appended import count_pictures
from dmvc_torch.media.files import read_file
from dmvc_torch.media.names import RAW_SUFFIXES, InputName
from dmvc_torch.media.pictures import MJPEG_SUFFIXES, PICTURE_SUFFIXES, VIDEO_SUFFIXES, is_picture

_NOT_CLIPS = re.compile(r"tty|image2|_pipe$")  # FFmpeg's readers of text and of single pictures


def is_clip(given: str | os.PathLike[str]) -> bool:
    """Tell whether an input is to be read as a clip when nothing else says so."""
    name = InputName.of(given)
    path, suffix = name.path, name.path.suffix.lower()
    if not path.is_file():
        return path.is_dir() or name.is_pattern or (not path.exists() and suffix in VIDEO_SUFFIXES + RAW_SUFFIXES)
    if suffix in RAW_SUFFIXES + MJPEG_SUFFIXES or name.pixel_format:
        return True
    if is_picture(path):
        return suffix not in {*PICTURE_SUFFIXES, ".mpo", ".jps", ".pns"} and count_pictures(read_file(path)) > 1
    return suffix in VIDEO_SUFFIXES or (suffix not in PICTURE_SUFFIXES and _ffmpeg_plays(path))


def _ffmpeg_plays(path: Path) -> bool:
    import av

    from dmvc_torch.media.demux import ONLY_THIS_FILE

    try:
        with path.open("rb") as file, av.open(file, "r", options=ONLY_THIS_FILE) as container:
            return not _NOT_CLIPS.search(container.format.name)
    except (av.FFmpegError, OSError):
        return False
