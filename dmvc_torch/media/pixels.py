"""Pillow's pictures and numpy's arrays, to and from uint8 arrays [C, H, W] with one or three channels."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.limits import require_size

Pixels = NDArray[np.uint8]
_SIXTEEN_BITS = re.compile(r"(?<!BGR);16|'RGB', (1023|4095|65535)")  # in a raw mode, or as the maximum of a PPM
_WIDE_GAMUTS = ("Display P3", "DCI-P3", "Adobe RGB", "ProPhoto", "2020")
_DARK_BITS = 14  # 16-bit samples that use no more were most likely written without scaling


def from_pillow(picture: Image.Image, name: str, bits: int | None = None) -> Pixels:
    """Convert a picture, and turn it upright. bits: those that its 16-bit samples use."""
    require_size(*picture.size, name)
    # Pillow opens 16-bit grey with alpha as colour; only the file's raw mode tells.
    stored = "".join(str(tile.args) for tile in getattr(picture, "tile", ()))
    deep, profile = is_deep(picture), (picture.info.get("icc_profile") or b"").replace(b"\0", b"")
    if gamut := next((each for each in _WIDE_GAMUTS if each.encode() in profile and b"sRGB" not in profile), None):
        notice(f"{name}: dropped its colour profile, {gamut}, so the decoded colours will look paler")
    picture = ImageOps.exif_transpose(picture)
    if picture.has_transparency_data:
        notice(f"{name}: dropped the alpha channel")
    if picture.mode == "F" or (picture.mode == "I" and not deep):
        return from_array(np.asarray(picture), name, channels_first=False)
    if picture.mode.startswith("I"):
        return from_array(np.asarray(picture).astype(np.uint16), name, channels_first=False, bits=bits)
    if deep:
        notice(f"{name}: reduced 16-bit depth to 8 bits")
    picture.info.pop("transparency", None)
    if picture.mode in ("1", "L", "LA", "La") or "LA;16" in stored:
        return np.array(picture.convert("L") if picture.mode == "1" else picture.getchannel(0))[None]
    pixels = np.array(picture.convert("RGB")).transpose(2, 0, 1)
    return pixels[:1] if picture.mode in ("P", "PA") and (pixels == pixels[:1]).all() else pixels


def from_array(array: NDArray[np.generic], name: str, channels_first: bool, bits: int | None = None) -> Pixels:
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
    return _from_sixteen_bits(array, name, bits) if array.dtype.str[1:] == "u2" else _to_eight_bits(array, name)


def is_deep(picture: Image.Image) -> bool:
    """Tell whether a file that is not loaded yet has more than 8 bits. Pillow opens 16-bit colour as 8-bit."""
    stored = "".join(str(tile.args) for tile in getattr(picture, "tile", ()))
    return bool(_SIXTEEN_BITS.search(stored)) or (picture.format == "PPM" and picture.mode == "I")


def _from_sixteen_bits(array: NDArray[Any], name: str, bits: int | None) -> Pixels:
    used, white = int(array.max()).bit_length(), 2 ** (bits or 16) - 1
    if bits is not None and used > bits:
        raise DmvcError(f"{name} has values up to {array.max()}, which {bits} bits do not hold")
    if bits is None and 0 < used <= _DARK_BITS:
        likely = max(8, used + used % 2)
        notice(f"{name} uses only {likely} bits of its 16-bit samples, so it is very dark; --bits {likely} scales them")
    else:
        notice(f"{name}: reduced {bits or 16}-bit depth to 8 bits")
    return ((array.astype(np.uint32) * 255 + white // 2) // white).astype(np.uint8)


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
