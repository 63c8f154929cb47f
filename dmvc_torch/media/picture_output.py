"""Writing pictures, in the format that a file's name asks for."""

import io
import struct
import zlib
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, PngImagePlugin

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.pixels import Pixels, to_pillow
from dmvc_torch.media.tags import Tags

_WRITE_OPTIONS: dict[str, dict[str, object]] = {
    "PNG": {},
    "BMP": {},
    "PPM": {},
    "TIFF": {"compression": "tiff_deflate"},
    "WEBP": {"lossless": True},
    "JPEG": {"quality": 95, "subsampling": 0},
    "AVIF": {"quality": 95},
    "GIF": {},
}
_LOSSY, _DEEP, _TAGGED = ("JPEG", "AVIF", "GIF"), ("PNG", "TIFF", "PPM"), ("JPEG", "AVIF", "TIFF", "WEBP")
_PNG_HEADER = 33  # bytes, with the first chunk


def output_format(path: Path) -> str:
    """Pillow's name of the format that a file name asks for."""
    name = Image.registered_extensions().get(path.suffix.lower(), "" if path.suffix else "PNG")
    if name not in _WRITE_OPTIONS or path.suffix.lower() in (".pfm", ".pbm"):
        raise DmvcError(f"cannot write {path}: use .png, .webp, .tiff, .bmp, .ppm, .jpg, .avif or .gif")
    return name


def pfm_bytes(values: NDArray[np.floating]) -> bytes:
    """A portable float map of [H, W]."""
    Image.fromarray(values.astype(np.float32)).save(file := io.BytesIO(), "PPM")
    return file.getvalue()


def picture_bytes(pixels: Pixels, path: Path, tags: Tags = Tags(), pixel_aspect: Fraction = Fraction(1)) -> bytes:
    """The content of a picture file with this name. What its format cannot say of the tags gets a note."""
    name, used = output_format(path), tags.samples
    if used is not None and name not in _DEEP:
        notice(f"{path}: {name} has 8 bits, whose 0 and 255 stand for {used.low} and {used.high}; PNG keeps the units")
    samples = pixels if used is None or name not in _DEEP else used.to_samples(pixels)
    if samples.dtype == np.int16 and name != "TIFF":
        if samples.min() < 0:
            notice(f"{path}: {name} has no negative samples, so 32768 was added to all; TIFF keeps them")
        samples = (samples.astype(np.int32) + 2**15 * bool(samples.min() < 0)).astype(np.uint16)
    by_pillow = samples.itemsize == 1 or (samples.dtype == np.uint16 and len(samples) == 1)
    kept = {"icc_profile": tags.profile, "xmp": tags.xmp} if by_pillow and name in _TAGGED else {}
    if name != "PNG" and (tags.cicp or tags.gamma or ((tags.profile or tags.panorama) and not kept)):
        notice(f"{path}: {name} cannot name the picture's colours or projection, so it will look wrong; PNG keeps them")
    try:
        data = _saved(to_pillow(samples), name, kept) if by_pillow else _by_opencv(samples, name)
    except Exception as error:  # such as a size that the format cannot hold
        raise DmvcError(f"cannot write {path}: {error}") from None
    if name in _LOSSY:
        notice(f"{path}: {name} loses detail a second time; PNG keeps the decoded picture exactly")
    return data[:_PNG_HEADER] + _png_chunks(tags, pixel_aspect) + data[_PNG_HEADER:] if name == "PNG" else data


def _saved(picture: Image.Image, name: str, tags: dict[str, bytes]) -> bytes:
    options: dict[str, Any] = {key: value for key, value in tags.items() if value}
    if name == "TIFF" and "xmp" in options:
        options["tiffinfo"] = {ExifTags.Base.XMLPacket: options.pop("xmp")}
    picture.save(file := io.BytesIO(), name, **_WRITE_OPTIONS[name], **options)
    return file.getvalue()


def _by_opencv(samples: NDArray[Any], name: str) -> bytes:
    """Pillow writes neither deep colour nor negative samples."""
    import cv2

    options = [cv2.IMWRITE_TIFF_COMPRESSION, cv2.IMWRITE_TIFF_COMPRESSION_ADOBE_DEFLATE] * (name == "TIFF")
    bgr = np.ascontiguousarray(samples[::-1].transpose(1, 2, 0))
    return cv2.imencode(f".{name.lower()}", bgr, options)[1].tobytes()


def _png_chunks(tags: Tags, pixel_aspect: Fraction) -> bytes:
    chunks = {
        b"cICP": tags.cicp and bytes([tags.cicp[0], tags.cicp[1], 0, tags.cicp[2]]),
        b"iCCP": tags.profile and b"ICC Profile\0\0" + zlib.compress(tags.profile),
        b"gAMA": tags.gamma and tags.gamma.to_bytes(4),
        b"iTXt": tags.panorama and b"XML:com.adobe.xmp\0\0\0\0\0" + tags.xmp,
        b"pHYs": pixel_aspect != 1 and struct.pack(">IIB", pixel_aspect.denominator, pixel_aspect.numerator, 0),
    }
    file = io.BytesIO()
    for kind, content in chunks.items():
        if content:
            PngImagePlugin.putchunk(file, kind, content)
    return file.getvalue()
