"""Opening a clip as people have it: a video file, raw video, or numbered pictures."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.clip import Clip, Reading, from_pictures
from dmvc_torch.media.files import explained
from dmvc_torch.media.heif import is_heif
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.names import RAW_SUFFIXES, InputName
from dmvc_torch.media.pictures import is_plain_grey, read_raster
from dmvc_torch.media.pixels import Raster
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.raw import i420_frames
from dmvc_torch.media.sequences import numbered_frames


def is_raw(name: InputName) -> bool:
    return name.path.suffix.lower() in RAW_SUFFIXES or name.pixel_format is not None


@contextmanager
def open_clip(
    given: str | os.PathLike[str], size: tuple[int, int] | None = None, reading: Reading = Reading()
) -> Iterator[Clip]:
    """Open a clip by its name. size: the width and height of a raw file."""
    name = InputName.of(given)
    path = name.path

    def rasters(paths: Iterable[Path]) -> Iterator[Raster]:
        for each in paths:
            raster = read_raster(replace(name, path=each), reading.short_form)
            yield replace(raster, bits=raster.bits or 16) if reading.short_form else raster

    if path.is_dir() or name.is_pattern:
        if size is not None:
            raise DmvcError(f"{path} is a folder or a pattern; a size is only for raw video")
        paths = numbered_frames(name)
        again = None if all(map(is_plain_grey, paths)) else partial(rasters, paths)
        yield from_pictures(str(path), rasters(paths), reading, again)
        return
    if size is None and is_raw(name):
        raise DmvcError(f"{path} is raw video, so it needs its size: --size WxH")
    with explained("read", path):
        file = path.open("rb")
    with file:
        if size is not None and name.pixel_format in (None, "yuv420p"):
            yield Clip.of(str(path), Playback(), i420_frames(file, path, *size, name.pixel_format is None)).half(name)
        elif size is None and path.is_file() and is_heif(file.peek()):  # of which FFmpeg would give one tile
            yield from_pictures(str(path), rasters([path]), reading, partial(rasters, [path]))
        else:
            from dmvc_torch.media.demux import open_video

            with open_video(file, name, reading, size and _raw_options(name, size)) as clip:
                yield clip


def _raw_options(name: InputName, size: tuple[int, int]) -> dict[str, str]:
    import av

    require_size(*size, str(name.path))
    try:
        av.VideoFormat(str(name.pixel_format))
    except ValueError:
        raise DmvcError(f"unknown pixel format {name.pixel_format!r}; use FFmpeg's name, such as yuv420p10le") from None
    return {"video_size": f"{size[0]}x{size[1]}", "pixel_format": str(name.pixel_format)}
