"""Writing pictures, in the format that a file's name asks for."""

import io
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.pixels import Pixels, to_pillow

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
_LOSSY = ("JPEG", "AVIF", "GIF")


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


def picture_bytes(pixels: Pixels, path: Path) -> bytes:
    """The content of a picture file with this name."""
    name, file = output_format(path), io.BytesIO()
    try:
        to_pillow(pixels).save(file, name, **_WRITE_OPTIONS[name])
    except Exception as error:  # such as a size that the format cannot hold
        raise DmvcError(f"cannot write {path}: {error}") from None
    if name in _LOSSY:
        notice(f"{path}: {name} loses detail a second time; PNG keeps the decoded picture exactly")
    return file.getvalue()
