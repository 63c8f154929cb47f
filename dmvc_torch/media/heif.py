"""HEIC pictures, as phones write them: tiled, turned, and in spatial photos with a view for each eye."""

import io
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmvc_torch.errors import notice
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.pixels import Raster, from_array
from dmvc_torch.media.tags import Tags

_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"mif1", b"mif2")
_FLAGS = 4  # the bytes of a box's version and flags


def is_heif(start: bytes) -> bool:
    """Recognise a still HEIF picture by a file's first bytes. AVIF, which may have the same brand, is Pillow's."""
    return start[4:8] == b"ftyp" and start[8:12] in _BRANDS and b"avif" not in start[: int.from_bytes(start[:4])]


class Heif:
    """The pictures of a file. libheif joins their tiles, and applies their rotation and cropping."""

    def __init__(self, data: bytes, eight_bits: bool = False) -> None:
        import pi_heif

        self._file = pi_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=eight_bits)
        self.sizes: list[tuple[int, int]] = [each.size for each in self._file]
        self.count, self.primary = len(self.sizes), int(self._file.primary_index)
        self.views = _stereo_pair(data, len(self.sizes))
        if self.views is None and len(self.sizes) == 2 and self.sizes[0] == self.sizes[1]:
            self.views = 0, 1

    def raster(self, number: int, name: str) -> Raster:
        stored = self._file[number]
        require_size(stored.size[0], stored.size[1], name)
        if stored.info.get("depth_images") or stored.info.get("aux"):
            notice(f"{name}: left out its depth map, gain map or mattes")
        raster = from_array(np.array(stored)[:, : stored.size[0]], name, channels_first=False)
        info = {key: stored.info.get(key) for key in ("icc_profile", "xmp")}
        if (codes := stored.info.get("nclx_profile")) and not info["icc_profile"]:
            info["cicp"] = codes["color_primaries"], codes["transfer_characteristics"], True
        return replace(raster, tags=Tags.of(info, len(raster.samples)))


def _stereo_pair(data: bytes, count: int) -> tuple[int, int] | None:
    """Find the left and the right picture of the stereo group. libheif lists pictures by their items' numbers."""
    meta = dict(_boxes(dict(_boxes(data)).get(b"meta", b"")[_FLAGS:]))
    if len(group := dict(_boxes(meta.get(b"grpl", b""))).get(b"ster", b"")) < 20:
        return None
    left, right = int.from_bytes(group[12:16]), int.from_bytes(group[16:20])
    items = sorted({left, right, int.from_bytes(meta.get(b"pitm", b"")[_FLAGS:])})
    return (items.index(left), items.index(right)) if len(items) == count else None


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and the content of each box. The content of the media data is left empty."""
    position = 0
    while len(head := data[position : position + 16]) >= 8:
        start, length = (16, int.from_bytes(head[8:])) if head[:4] == b"\0\0\0\1" else (8, int.from_bytes(head[:4]))
        end = position + length if length >= start else len(data)
        yield head[4:8], b"" if head[4:8] == b"mdat" else data[position + start : end]
        position = end
