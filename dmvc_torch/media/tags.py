"""What a picture's 8-bit samples mean: their original units, their colours, and their projection."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

_GPANO = re.compile(rb"""(?<!/)GPano:(\w+)(?:\s*=\s*["']|>)([\w .:+-]*)["'<]""")
_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" %s/></rdf:RDF></x:xmpmeta>'
)
# The properties that are kept, by their beginnings. Dates and software are not among them.
_OF_THE_VIEW = (b"Projection", b"UsePanorama", b"Pose", b"Initial", b"Cropped", b"FullPano")
BT709, UNSPECIFIED, SRGB = 1, 2, 13  # codes of ITU-T H.273
_ORDINARY_TRANSFERS = (BT709, UNSPECIFIED, 6, SRGB, 14, 15)
GAMMA_UNIT, _SRGB_GAMMA = 100_000, 45_455  # as in PNG
MOST_TAG_BYTES, _ICC_HEADER = 2**22, 128


@dataclass(frozen=True)
class SampleRange:
    """The values of 16-bit samples that the levels 0 and 255 stand for."""

    low: int
    high: int
    signed: bool = False

    def to_pixels(self, samples: NDArray[Any]) -> NDArray[np.uint8]:
        span = self.high - self.low
        return (((samples.astype(np.int32) - self.low).clip(0, span) * 255 + span // 2) // span).astype(np.uint8)

    def to_samples(self, pixels: NDArray[np.uint8]) -> NDArray[Any]:
        samples = self.low + (pixels.astype(np.int32) * (self.high - self.low) + 127) // 255
        return samples.astype(np.int16 if self.signed else np.uint16)


@dataclass(frozen=True)
class Tags:
    """A stream carries these from the camera's file to the decoded one. An ordinary picture in sRGB has none."""

    samples: SampleRange | None = None
    cicp: tuple[int, int, bool] | None = None  # primaries and transfer, by ITU-T H.273, and whether the range is full
    profile: bytes = b""  # ICC
    gamma: int = 0
    panorama: bytes = b""  # the properties of GPano, as XML attributes

    def __bool__(self) -> bool:
        return self != Tags()

    @classmethod
    def of(cls, info: Mapping[Any, Any], channels: int) -> "Tags":
        """Take them from Pillow's `info`. No other metadata is coded, so that no place or name leaks."""
        xmp, profile = info.get("xmp") or b"", info.get("icc_profile") or b""
        found = _GPANO.findall(xmp.encode() if isinstance(xmp, str) else bytes(xmp))
        panorama = b" ".join(
            b'GPano:%s="%s"' % each for each in dict(found).items() if each[0].startswith(_OF_THE_VIEW)
        )
        fits = (
            (profile[16:20] == b"GRAY") == (channels == 1)
            and profile[16:20] not in (b"CMYK", b"Lab ")
            and len(profile) <= MOST_TAG_BYTES
        )
        gamma = 0 if profile or {"srgb", "cicp"} & set(info) else round(GAMMA_UNIT * info.get("gamma", 0))
        return cls(
            cicp=unusual_colours(*info["cicp"]) if "cicp" in info else None,
            profile=profile if fits and not _is_srgb(profile) else b"",
            gamma=gamma * (abs(gamma - _SRGB_GAMMA) > 1000),
            panorama=panorama,
        )

    @property
    def xmp(self) -> bytes:
        return self.panorama and _XMP % self.panorama

    def figures(self) -> dict[str, object]:
        """Return what `dmvc info` prints about them."""
        found = {
            "samples": self.samples and [self.samples.low, self.samples.high],
            "primaries": self.cicp and self.cicp[0],
            "transfer": self.cicp and self.cicp[1],
            "profile_bytes": len(self.profile),
            "gamma": self.gamma / GAMMA_UNIT,
            "panorama": bool(self.panorama),
        }
        return {name: each for name, each in found.items() if each}

    def in_grey(self) -> "Tags":
        return self if self.profile[16:20] == b"GRAY" else replace(self, profile=b"")

    def of_half(self) -> "Tags":
        return replace(self, panorama=re.sub(rb'GPano:(Cropped|FullPano)\w+="[^"]*" ?', b"", self.panorama))


def unusual_colours(primaries: int, transfer: int, full: bool = True) -> tuple[int, int, bool] | None:
    """Return the codes, unless a viewer that knows none would show the picture right."""
    if primaries in (BT709, UNSPECIFIED) and transfer in _ORDINARY_TRANSFERS and full:
        return None
    return BT709 if primaries == UNSPECIFIED else primaries, SRGB if transfer == UNSPECIFIED else transfer, full


def _is_srgb(profile: bytes) -> bool:
    """Tell by its description. Those of other profiles mention sRGB too, as their curve."""
    entry = profile.find(b"desc", _ICC_HEADER)
    start, length = (int.from_bytes(profile[entry + n : entry + n + 4]) for n in (4, 8))
    text = profile[start : start + length].replace(b"\0", b"")
    return bool(re.search(rb"[su]RGB|sGr[ae]y", text)) and not re.search(rb"(?i)P3|2020|2100|linear|ProPhoto|g10", text)
