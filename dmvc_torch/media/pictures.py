"""Reading picture files as people have them, into uint8 arrays [C, H, W] with one or three channels."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from dmvc_torch.errors import DmvcError, DmvcNotice, notice
from dmvc_torch.media.appended import count_pictures, has_video_after
from dmvc_torch.media.files import explained, read_file
from dmvc_torch.media.heif import Heif, is_heif
from dmvc_torch.media.limits import MAX_PIXELS, require_size
from dmvc_torch.media.names import InputName, half_of, require_halves
from dmvc_torch.media.pixels import Pixels, from_array, from_pillow, is_deep, to_pillow

PICTURE_SUFFIXES = {
    ".png",
    ".jpg",
    ".jpeg",
    ".ppm",
    ".pgm",
    ".webp",
    ".bmp",
    ".tif",
    ".tiff",
    ".avif",
    ".heic",
    ".heif",
}
H264_SUFFIXES, MJPEG_SUFFIXES = (".h264", ".264"), (".mjpeg", ".mjpg")
_CONTAINERS = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".y4m", ".hevc", ".ts", ".mpg")
VIDEO_SUFFIXES = _CONTAINERS + H264_SUFFIXES + MJPEG_SUFFIXES
_READ = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "AVIF", "PPM", "JPEG2000", "QOI", "ICO", "TGA")
_START = 64  # bytes that hold a file's signature
_DARK = 64  # the 8-bit values of samples that use at most 14 of their 16 bits


def read_picture(given: str | os.PathLike[str] | InputName) -> Pixels:
    """Read a file by its content, whatever its extension, and turn it upright."""
    name = InputName.of(given)
    data, path = read_file(name.path), name.path
    with _explained(path):
        if is_heif(data):
            heif = Heif(data)
            number, side = _choose(name, len(heif.sizes), heif.views, heif.primary)
            pixels = from_pillow(heif.picture(number, str(path)), str(path))
        else:
            pixels, side = _read_with_pillow(data, name)
    if side is None:
        return pixels
    require_halves(name, pixels.shape)
    return half_of(pixels, side)


def is_picture(path: Path) -> bool:
    """Tell whether a file begins as a picture does, whatever is wrong with it then."""
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            return is_heif(file.read(_START)) or bool(Image.open(file, formats=_READ))
    except Exception as error:
        return not isinstance(error, UnidentifiedImageError | PermissionError)


def is_video(name: object) -> bool:
    """Tell by its suffix alone whether a name is that of a video file."""
    return isinstance(name, str | os.PathLike) and InputName.of(name).path.suffix.lower() in VIDEO_SUFFIXES


def is_stereo_photo(path: Path) -> bool:
    """Tell whether a file holds a left and a right view."""
    if path.suffix.lower() not in (".heic", ".heif"):
        return path.suffix.lower() in (".mpo", ".jps")
    with _explained(path):
        return is_heif(data := read_file(path)) and Heif(data).views is not None


def picture_size(path: Path) -> tuple[int, int]:
    """Read a picture's width and height as stored, without decoding its pixels."""
    with explained("read", path), path.open("rb") as file, _explained(path):
        if is_heif(file.read(_START)):
            return (heif := Heif(read_file(path))).sizes[heif.primary]
        return Image.open(file, formats=_READ).size


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our own limit is lower
            yield
    except (DmvcError, DmvcNotice, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise DmvcError(f"{path} is above the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except UnidentifiedImageError:
        raise DmvcError(f"{path} is not a picture in a known format") from None
    except Exception as error:  # the decoders raise many kinds for a broken file
        raise DmvcError(f"{path} is a damaged picture: {' '.join(str(error).split())}") from None


def _read_with_pillow(data: bytes, name: InputName) -> tuple[Pixels, str | None]:
    """Decode the picture that the name chooses. Returns it with the half that is still to be cut out, if any."""
    picture, path = Image.open(io.BytesIO(data), formats=_READ), name.path
    require_size(*picture.size, str(path))
    count, views = getattr(picture, "n_frames", 1), None
    # Phones also use MPO to append previews and gain maps, which have another size than the picture.
    could_be_pair = (picture.format == "MPO" and count > 1) or (picture.format == "TIFF" and count == 2)
    if could_be_pair and _frame_size(picture, 1) == _frame_size(picture, 0):
        views = 0, 1
    if has_video_after(data):
        notice(f"{path}: left out the video that follows the picture")
    elif count == 1:
        count = count_pictures(data)
    number, side = _choose(name, count, views, 0)
    if number:
        picture.seek(number)
    if path.suffix.lower() in (".jps", ".pns") or _is_jps(picture):  # laid out for crossed eyes
        if side is None:
            notice(f"{path} is a stereo photo; took both views side by side (name one as {path}:left or {path}:right)")
        side = {"left": "right", "right": "left"}.get(side or "", side)
    if is_deep(picture) and picture.format in ("PNG", "TIFF") and not number and picture.mode.startswith("RGB"):
        return _deep_colour(picture, data, name), side
    return from_pillow(picture, str(path), name.bits), side


def _choose(name: InputName, count: int, views: tuple[int, int] | None, main: int) -> tuple[int, str | None]:
    """Choose one of a file's pictures, and say what is left out. Returns its number, and the half to cut out of it."""
    path = name.path
    if views is not None and name.side is not None:
        if name.side not in ("left", "right"):
            raise DmvcError(f"{path} is a stereo photo, whose views are {path}:left and {path}:right")
        return views[name.side == "right"], None
    if views is not None:
        took = "its left view" if main == views[0] else "its main picture"
        notice(f"{path} is a stereo photo; took {took} (name one as {path}:left or {path}:right)")
    elif count > 1:
        notice(f"{path} holds {count} pictures; took the {'main one' if main else 'first'}")
    return main, name.side


def _deep_colour(picture: Image.Image, data: bytes, name: InputName) -> Pixels:
    """Pillow keeps only the high byte of 16-bit colour. Where the low one matters, FFmpeg decodes the file again."""
    copy, label = Image.open(io.BytesIO(data)), str(name.path)  # loading a picture forgets its depth
    orientation = copy.getexif().get(ExifTags.Base.Orientation)
    if name.bits is None and np.asarray(copy)[..., :3].max() >= _DARK:
        return from_pillow(picture, label)
    import av

    with av.open(io.BytesIO(data), "r", f"{picture.format}_pipe".lower()) as container:
        samples = next(container.decode(video=0)).to_ndarray(format="rgba64le" if picture.mode == "RGBA" else "rgb48le")
    scaled = to_pillow(from_array(samples, label, channels_first=False, bits=name.bits))
    scaled.getexif()[ExifTags.Base.Orientation] = orientation or 1
    return from_pillow(scaled, label)


def _is_jps(picture: Image.Image) -> bool:
    return any(segment.startswith(b"_JPSJPS_") for _, segment in getattr(picture, "applist", ()))


def _frame_size(picture: Image.Image, frame: int) -> tuple[int, int]:
    picture.seek(frame)
    return picture.size
