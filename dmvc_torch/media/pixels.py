"""Pillow's pictures and numpy's arrays, to and from uint8 arrays [C, H, W] with one or three channels."""

import io
import re
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.depth import Samples, in_eight_bits, used_range
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.tags import SampleRange, Tags

Pixels = NDArray[np.uint8]
_SIXTEEN_BITS = re.compile(r"(?<!BGR);16|'RGB', (1023|4095|65535)")  # in a raw mode, or as the maximum of a PPM
WHITE_IS_ZERO, SIGNED = 0, 2  # values of TIFF's tags


@dataclass(frozen=True)
class Raster:
    """A picture's samples in their own depth, upright and without alpha."""

    samples: Samples
    name: str
    tags: Tags = field(default_factory=Tags)
    bits: int | None = None  # that 16-bit samples use, if the user has said so

    def coded(self) -> tuple[Pixels, Tags]:
        """Return the 8 bits that are coded, and what they mean."""
        used = None if self.bits else used_range([self.samples])
        return self.over(used), replace(self.tags, samples=used)

    def over(self, used: SampleRange | None) -> Pixels:
        return in_eight_bits(self.samples, self.name, self.bits, used)


def from_pillow(picture: Image.Image, name: str, as_stored: bool = False) -> Raster:
    """Convert a picture, and turn it upright. as_stored: ignore its sign, its polarity, and a profile of CMYK."""
    require_size(*picture.size, name)
    # Pillow opens 16-bit grey with alpha as colour; only the file's raw mode tells.
    stored = "".join(str(tile.args) for tile in getattr(picture, "tile", ()))
    deep, fields = is_deep(picture), {} if as_stored else dict(getattr(picture, "tag_v2", {}))
    picture = ImageOps.exif_transpose(picture)
    if picture.has_transparency_data:
        notice(f"{name}: dropped the alpha channel")
    picture.info.pop("transparency", None)
    if picture.mode == "CMYK" and (profile := picture.info.get("icc_profile")) and not as_stored:
        from PIL import ImageCms

        picture = (
            ImageCms.profileToProfile(picture, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")
            or picture
        )
    samples: Samples
    if picture.mode == "F" or (picture.mode == "I" and not deep):
        samples = from_array(np.asarray(picture), name, channels_first=False).samples
    elif picture.mode.startswith("I"):
        signed = fields.get(ExifTags.Base.SampleFormat) == (SIGNED,)
        samples = np.asarray(picture).astype(np.int16 if signed else np.uint16)[None]
        samples = ~samples if fields.get(ExifTags.Base.PhotometricInterpretation) == WHITE_IS_ZERO else samples
    elif picture.mode in ("1", "L", "LA", "La") or "LA;16" in stored:
        samples = np.array(picture.convert("L") if picture.mode == "1" else picture.getchannel(0))[None]
    else:
        samples = np.array(picture.convert("RGB")).transpose(2, 0, 1)
        samples = samples[:1] if picture.mode in ("P", "PA") and (samples == samples[:1]).all() else samples
    if deep and samples.itemsize == 1:
        notice(f"{name}: reduced 16-bit depth to 8 bits")
    return Raster(samples, name, Tags.of(picture.info, len(samples)))


def from_array(array: NDArray[np.generic], name: str, channels_first: bool) -> Raster:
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
    return Raster(array if array.dtype.str[1:] == "u2" else _to_eight_bits(array, name), name)


def upright(samples: Samples, orientation: int) -> Samples:
    """Turn [C, H, W] as EXIF's orientation asks."""
    turned = samples.transpose(0, 2, 1) if orientation in (5, 6, 7, 8) else samples
    return turned[:, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def is_deep(picture: Image.Image) -> bool:
    """Tell whether a file that is not loaded yet has more than 8 bits. Pillow opens 16-bit colour as 8-bit."""
    stored = "".join(str(tile.args) for tile in getattr(picture, "tile", ()))
    return bool(_SIXTEEN_BITS.search(stored)) or (picture.format == "PPM" and picture.mode == "I")


def _to_eight_bits(array: NDArray[np.generic], name: str) -> Pixels:
    if array.dtype == np.uint8:
        return array.astype(np.uint8, copy=False)
    if array.dtype.kind not in "fiub":
        raise DmvcError(f"{name} holds {array.dtype}, not numbers; pass uint8, or floats in 0..1")
    values = array.astype(np.float64)
    if array.dtype.kind in "fb" and values.min() > -0.5 / 255 and values.max() < 1 + 0.5 / 255:
        return np.rint(values * 255).astype(np.uint8)
    raise DmvcError(
        f"{name} has an ambiguous value range: {array.dtype} from {values.min():g} to {values.max():g}; "
        "pass uint8, uint16, or floats in 0..1"
    )


def to_pillow(pixels: Pixels) -> Image.Image:
    return Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
