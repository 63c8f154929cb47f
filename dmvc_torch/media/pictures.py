"""Reading picture files as people have them, into uint8 arrays [C, H, W] with one or three channels."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from dmvc_torch.errors import DmvcError, DmvcNotice, notice
from dmvc_torch.media.appended import count_pictures, has_video_after
from dmvc_torch.media.deep_files import colour_codes, in_full_depth
from dmvc_torch.media.files import explained, read_file
from dmvc_torch.media.heif import Heif, is_heif
from dmvc_torch.media.limits import MAX_PIXELS, require_size
from dmvc_torch.media.names import InputName, half_of, require_halves
from dmvc_torch.media.pixels import Pixels, Raster, from_pillow
from dmvc_torch.media.tiff import TIFF, Pages, developed, first_fields, is_camera_raw, is_scientific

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


def read_picture(given: str | os.PathLike[str] | InputName) -> Pixels:
    """Read a file by its content, whatever its extension, and turn it upright."""
    return read_raster(given).coded()[0]


def read_raster(given: str | os.PathLike[str] | InputName, short_form: bool = False) -> Raster:
    """Read a file in its own depth. short_form: as the reference of a stream with such a receipt was read."""
    name = InputName.of(given)
    data, path = read_file(name.path), name.path
    with _explained(path):
        if is_camera_raw(fields := {} if short_form else first_fields(data), data):
            raster, side = developed(data, str(path)), name.side
        elif is_heif(data) or is_scientific(fields):
            file = Heif(data, eight_bits=short_form) if is_heif(data) else Pages(data)
            number, side = _choose(name, file.count, file.views, file.primary)
            raster = file.raster(number, str(path))
        else:
            raster, side = _read_with_pillow(data, name, short_form)
    raster = replace(raster, bits=raster.bits or name.bits)
    if side is None:
        return raster
    require_halves(name, raster.samples.shape)
    return replace(raster, samples=half_of(raster.samples, side), tags=raster.tags.of_half())


def is_plain_grey(path: Path) -> bool:
    """Tell without decoding it whether a picture is surely grey, in 8 bits."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"), Image.open(path, formats=_READ) as picture:
        return picture.mode in ("1", "L") and picture.format in ("PNG", "JPEG", "PPM", "BMP")
    return False


def is_picture(path: Path) -> bool:
    """Tell whether a file begins as a picture does, whatever is wrong with it then."""
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            return (
                is_heif(start := file.read(_START)) or start.startswith(TIFF) or bool(Image.open(file, formats=_READ))
            )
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
    except (DmvcError, DmvcNotice, MemoryError, ModuleNotFoundError):
        raise
    except Image.DecompressionBombError:
        raise DmvcError(f"{path} is above the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except UnidentifiedImageError:
        raise DmvcError(f"{path} is not a picture in a known format") from None
    except Exception as error:  # the decoders raise many kinds for a broken file
        raise DmvcError(f"{path} is a damaged picture: {' '.join(str(error).split())}") from None


def _read_with_pillow(data: bytes, name: InputName, short_form: bool) -> tuple[Raster, str | None]:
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
    picture.info.update(colour_codes(picture, data).items())
    deep = None if number else in_full_depth(picture, data, name, short_form)
    return deep or from_pillow(picture, str(path), short_form), side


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


def _is_jps(picture: Image.Image) -> bool:
    return any(segment.startswith(b"_JPSJPS_") for _, segment in getattr(picture, "applist", ()))


def _frame_size(picture: Image.Image, frame: int) -> tuple[int, int]:
    picture.seek(frame)
    return picture.size
