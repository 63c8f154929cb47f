"""Picture files as people have them, to and from uint8 arrays [C, H, W] with one or three channels."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.files import read_file
from dmvc_torch.media.limits import MAX_PIXELS, require_size

Pixels = NDArray[np.uint8]

PICTURE_SUFFIXES = {".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".webp", ".bmp", ".tif", ".tiff", ".avif"}
H264_SUFFIXES = (".h264", ".264")
VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".y4m", *H264_SUFFIXES, ".hevc", ".ts", ".mpg")
_SIDES = ("left", "right")
_READ = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "AVIF", "PPM", "JPEG2000", "QOI", "ICO", "TGA")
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
_SIXTEEN_BITS = re.compile(r"(?<!BGR);16|'RGB', (1023|4095|65535)")  # in a raw mode, or as the maximum of a PPM
_LOSSY = ("JPEG", "AVIF", "GIF")


def split_side(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE:left and FILE:right name one view of a stereo photo, unless a file has that very name."""
    stem, _, side = os.fspath(name).rpartition(":")
    if stem and side.lower() in _SIDES and not os.path.lexists(name):
        return Path(stem), side.lower()
    return Path(name), None


def read_picture(name: str | os.PathLike[str]) -> Pixels:
    """Read a file by its content, whatever its extension, and turn it upright."""
    path, side = split_side(name)
    with _opened(path) as picture:
        return _read_view(picture, path, side, side_by_side=path.suffix.lower() in (".jps", ".pns") or _is_jps(picture))


def is_picture(path: Path) -> bool:
    """Whether a file begins as a picture does, whatever is wrong with it then."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_READ):
            return True
    except Exception as error:
        return not isinstance(error, UnidentifiedImageError | PermissionError)


def is_video(name: object) -> bool:
    """By its suffix alone."""
    return isinstance(name, str | os.PathLike) and Path(name).suffix.lower() in VIDEO_SUFFIXES


def picture_size(path: Path) -> tuple[int, int]:
    """Width and height as stored, without decoding the pixels."""
    with _opened(path) as picture:
        return picture.size


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    data = read_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our own limit is lower
            picture = Image.open(io.BytesIO(data), formats=_READ)
        require_size(*picture.size, str(path))
        yield picture
    except DmvcError:
        raise
    except Image.DecompressionBombError:
        raise DmvcError(f"{path} is above the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except UnidentifiedImageError:
        raise DmvcError(f"{path} is not a picture in a known format") from None
    except Exception as error:  # Pillow's decoders raise many kinds for a broken file
        raise DmvcError(f"{path} is a damaged picture: {error}") from None


def _is_jps(picture: Image.Image) -> bool:
    return any(segment.startswith(b"_JPSJPS_") for _, segment in getattr(picture, "applist", ()))


def _read_view(picture: Image.Image, path: Path, side: str | None, side_by_side: bool) -> Pixels:
    frames = getattr(picture, "n_frames", 1)
    # Phones also use MPO to append previews and gain maps, which have another size than the picture.
    two_frames = picture.format == "MPO" and frames > 1 and _frame_size(picture, 1) == _frame_size(picture, 0)
    if side is None:
        if two_frames or side_by_side:
            took = "its left view" if two_frames else "both views side by side"
            notice(f"{path} is a stereo photo; took {took} (name one as {path}:left or {path}:right)")
        elif frames > 1:
            notice(f"{path} holds {frames} pictures; took the first")
        return from_pillow(picture, str(path))
    if two_frames:
        picture.seek(_SIDES.index(side))
        return from_pillow(picture, str(path))
    if not side_by_side or picture.width < 2:
        raise DmvcError(f"{path} is not a stereo photo (MPO or JPS), so it has no {side} view")
    pixels = from_pillow(picture, str(path))
    half = pixels.shape[2] // 2
    return pixels[:, :, -half:] if side == "left" else pixels[:, :, :half]  # JPS is laid out for crossed eyes


def _frame_size(picture: Image.Image, frame: int) -> tuple[int, int]:
    picture.seek(frame)
    return picture.size


def from_pillow(picture: Image.Image, name: str) -> Pixels:
    require_size(*picture.size, name)
    # Pillow opens 16-bit colour as 8-bit, and 16-bit grey with alpha as colour; only the file's raw mode tells.
    stored = "".join(str(tile.args) for tile in getattr(picture, "tile", ()))
    deep = bool(_SIXTEEN_BITS.search(stored)) or (picture.format == "PPM" and picture.mode == "I")
    picture = ImageOps.exif_transpose(picture)
    if picture.has_transparency_data:
        notice(f"{name}: dropped the alpha channel")
    if picture.mode == "F" or (picture.mode == "I" and not deep):
        return from_array(np.asarray(picture), name, channels_first=False)
    if picture.mode.startswith("I"):
        return from_array(np.asarray(picture).astype(np.uint16), name, channels_first=False)
    if deep:
        notice(f"{name}: reduced 16-bit depth to 8 bits")
    picture.info.pop("transparency", None)
    if picture.mode in ("1", "L", "LA", "La") or "LA;16" in stored:
        return np.array(picture.convert("L") if picture.mode == "1" else picture.getchannel(0))[None]
    pixels = np.array(picture.convert("RGB")).transpose(2, 0, 1)
    return pixels[:1] if picture.mode in ("P", "PA") and (pixels == pixels[:1]).all() else pixels


def from_array(array: NDArray[np.generic], name: str, channels_first: bool) -> Pixels:
    """Take [H, W], or three dimensions with the channels where they are expected or, failing that, at the other end."""
    if array.ndim == 2:
        array = array[None]
    elif array.ndim != 3 or not {array.shape[0], array.shape[2]} & {1, 2, 3, 4}:
        raise DmvcError(f"{name} has the shape {list(array.shape)}; expected [H, W], [C, H, W] or [H, W, C]")
    elif array.shape[0] not in range(1, 5) or (not channels_first and array.shape[2] in range(1, 5)):
        array = array.transpose(2, 0, 1)
    require_size(array.shape[2], array.shape[1], name)
    if len(array) in (2, 4):
        notice(f"{name}: dropped the alpha channel")
        array = array[:-1]
    return _to_eight_bits(array, name)


def _to_eight_bits(array: NDArray[np.generic], name: str) -> Pixels:
    if array.dtype == np.uint8:
        return array.astype(np.uint8, copy=False)
    if array.dtype.kind == "u" and array.dtype.itemsize == 2:
        notice(f"{name}: reduced 16-bit depth to 8 bits")
        return ((array.astype(np.uint32) + 128) // 257).astype(np.uint8)
    if array.dtype.kind not in "fiub":
        raise DmvcError(f"{name} holds {array.dtype}, not numbers; pass uint8, or floats in 0..1")
    values = array.astype(np.float64)
    if array.dtype.kind in "fb" and values.min() > -0.5 / 255 and values.max() < 1 + 0.5 / 255:
        return np.rint(values * 255).astype(np.uint8)
    raise DmvcError(
        f"{name} has an ambiguous value range: {array.dtype} from {values.min():g} to {values.max():g}; "
        "pass uint8, uint16, or floats in 0..1"
    )


def output_format(path: Path) -> str:
    """Pillow's name of the format that a file name asks for."""
    name = Image.registered_extensions().get(path.suffix.lower(), "" if path.suffix else "PNG")
    if name not in _WRITE_OPTIONS or path.suffix.lower() in (".pfm", ".pbm"):
        raise DmvcError(f"cannot write {path}: use .png, .webp, .tiff, .bmp, .ppm, .jpg, .avif or .gif")
    return name


def to_pillow(pixels: Pixels) -> Image.Image:
    return Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))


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
