"""The names of inputs: a path or a pattern, with suffixes that say which part of it to read, and how."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.files import explained, is_hidden

RAW_SUFFIXES = (".yuv", ".i420")
SIDES = ("left", "right", "top", "bottom")
_BITS = re.compile(r"(\d{1,2})bits?")
_PIXEL_FORMAT = re.compile(r"(yuv|yuyv|yvyu|uyvy|nv\d|p[024]1|gray|rgb|bgr|gbr|bayer)\w*")
_WILDCARD = re.compile(r"[*?]|\[.+\]|%\d*d")


@dataclass(frozen=True)
class InputName:
    """Such as photo.mpo:left, scan.tiff:12bit or clip.yuv:yuv422p. A file that has that very name comes first."""

    path: Path
    side: str | None = None  # one of a stereo file's two views, or a half of the picture
    bits: int | None = None  # that 16-bit samples use
    pixel_format: str | None = None  # of a raw clip, as FFmpeg names it

    @classmethod
    def of(cls, name: "str | os.PathLike[str] | InputName") -> "InputName":
        if isinstance(name, InputName):
            return name
        stem, _, suffix = os.fspath(name).rpartition(":")
        if not stem or os.path.lexists(name):
            return cls(Path(name))
        inner, suffix = cls.of(stem), suffix.lower()
        if suffix in SIDES and inner.side is None:
            return replace(inner, side=suffix)
        if bits := _BITS.fullmatch(suffix):
            if not 1 <= int(bits[1]) <= 16:
                raise DmvcError(f"{stem}: a sample has 1 to 16 bits, not {bits[1]}")
            return replace(inner, bits=inner.bits or int(bits[1]))
        if _PIXEL_FORMAT.fullmatch(suffix):
            return replace(inner, pixel_format=inner.pixel_format or suffix)
        return cls(Path(name))

    @property
    def is_pattern(self) -> bool:
        """Whether it names several files, as left*.png or %05d.jpg does."""
        return bool(_WILDCARD.search(self.path.name)) and not os.path.lexists(self.path)

    def files(self) -> list[Path]:
        """List the files that it names."""
        if not self.is_pattern:
            return [self.path]
        pattern = re.sub(r"%0?(\d*)d", lambda found: "[0-9]" * int(found[1] or 1) + "*", self.path.name)
        with explained("read", self.path.parent):
            return [path for path in self.path.parent.glob(pattern) if not is_hidden(path, self.path.parent)]


def half_of(pixels: NDArray[Any], side: str, luma: tuple[int, ...] | None = None) -> NDArray[Any]:
    """Cut a half out of planes [..., H, W]. luma: for chroma at half the size, the shape of its luma."""
    axis, scale = -1 if side in ("left", "right") else -2, 1 if luma is None else 2
    whole = (luma or pixels.shape)[axis]
    first = (whole - whole // 2) * (side in ("right", "bottom")) // scale
    return pixels.take(range(first, first - (-(whole // 2) // scale)), axis)


def require_halves(name: InputName, shape: tuple[int, ...]) -> None:
    """Check that pictures of the shape [..., H, W] have the half that the name asks for."""
    size, line = (shape[-1], "column") if name.side in ("left", "right") else (shape[-2], "row")
    if size < 2:
        raise DmvcError(f"{name.path} has only one {line}, so it has no {name.side} half")
    if size % 2:
        notice(f"{name.path}: its middle {line} is in neither half")


def files_of(*inputs: object) -> list[Path]:
    """List the files behind those inputs that are names."""
    names = (InputName.of(each) for each in inputs if isinstance(each, str | os.PathLike) and each)
    return [path for name in names for path in name.files()]
