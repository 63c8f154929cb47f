"""What Pillow passes over in a file: all but 8 bits of most deep pictures, and the codes of their colours."""

import io
import re
from dataclasses import replace

import numpy as np
from PIL import ExifTags, Image

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.depth import ORDINARY_FROM
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pixels import Raster, from_array, is_deep, upright
from dmvc_torch.media.tags import Tags

_DEMUXERS = {"PNG": "png_pipe", "TIFF": "tiff_pipe", "PPM": "ppm_pipe", "JPEG2000": "j2k_pipe", "AVIF": "mov"}
_DARK = 64  # the 8-bit values of samples that use at most 14 of their 16 bits


def colour_codes(picture: Image.Image, data: bytes) -> dict[str, tuple[int, int, bool]]:
    """Find PNG's cICP or AVIF's nclx, as an entry for Pillow's `info`."""
    if picture.format == "PNG" and (found := re.search(rb"(?s)\0\0\0\x04cICP(.)(.).(.)", data[: data.find(b"IDAT")])):
        return {"cicp": (found[1][0], found[2][0], bool(found[3][0]))}
    if picture.format == "AVIF" and (found := re.search(rb"(?s)colrnclx\0(.)\0(.)", data[: data.find(b"mdat")])):
        return {"cicp": (found[1][0], found[2][0], True)} if not picture.info.get("icc_profile") else {}
    return {}


def in_full_depth(picture: Image.Image, data: bytes, name: InputName, short_form: bool) -> Raster | None:
    """Have FFmpeg decode a deep picture again, where Pillow's 8 bits are not enough. Else return None."""
    if picture.mode.startswith(("I", "F")) or (depth := _depth(picture, data)) <= 8:
        return None
    copy, label = Image.open(io.BytesIO(data)), str(name.path)  # loading a picture forgets its depth
    is_grey = picture.mode in ("L", "LA") or any("LA;16" in str(tile.args) for tile in picture.tile)  # type: ignore[attr-defined]
    orientation = copy.getexif().get(ExifTags.Base.Orientation, 1)
    high = np.atleast_3d(np.asarray(copy))[..., : 1 if is_grey else 3]
    if short_form:
        is_enough = picture.format not in ("PNG", "TIFF") or (name.bits is None and high.max() >= _DARK)
    else:
        is_enough = name.bits is None and np.ptp(high) >= 256 * ORDINARY_FROM[high.shape[2]]
    if is_enough:
        _note_reduced(picture, label, depth)
        return None
    import av

    try:
        with av.open(io.BytesIO(data), "r", _DEMUXERS[str(picture.format)]) as container:
            samples = next(container.decode(video=0)).to_ndarray(format="rgb48le" if not is_grey else "gray16le")
    except (av.FFmpegError, StopIteration):
        raise DmvcError(f"{label} has {depth} bits in a layout that cannot be read; save it as PNG") from None
    if sorted(samples.shape[:2]) != sorted(picture.size):  # one tile of a grid
        _note_reduced(picture, label, depth)
        return None
    if picture.has_transparency_data:
        notice(f"{label}: dropped the alpha channel")
    planes = upright(np.atleast_3d(samples).transpose(2, 0, 1), orientation)
    planes = planes.repeat(3, 0) if short_form and is_grey else planes
    return replace(from_array(planes, label, channels_first=True), tags=Tags.of(picture.info, len(planes)))


def _note_reduced(picture: Image.Image, label: str, depth: int) -> None:
    if not is_deep(picture):  # of which `from_pillow` tells
        notice(f"{label}: reduced {depth}-bit depth to 8 bits")


def _depth(picture: Image.Image, data: bytes) -> int:
    if picture.format == "TIFF":
        return int(np.max(picture.tag_v2.get(ExifTags.Base.BitsPerSample, 1)))  # type: ignore[attr-defined]
    if picture.format == "JPEG2000" and (size := re.search(rb"(?s)\xff\x4f\xff\x51.{38}(.)", data)):
        return size[1][0] % 128 + 1
    if picture.format == "AVIF" and (configuration := re.search(rb"(?s)av1C\x81.(.)", data)):
        return 8 + 2 * (configuration[1][0] >> 5 & 3).bit_count()
    return 16 if picture.format in _DEMUXERS and is_deep(picture) else 8
