"""How a reference's camera is mounted: turned, scaled, cropped or squeezed beside the coded one.

The decoder finds that from the low bands that it has verified. It is a hard choice, so it is made in integers, on the
host. A receipt stores it, so that a replay need not wait for its device.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import MID_GREY, Layout
from dmvc_torch.codecs.pyramid.plain import low_band
from dmvc_torch.errors import damaged
from dmvc_torch.media.pixels import from_pillow, to_pillow
from dmvc_torch.streams.stream import Receipt

Size = tuple[int, int]  # width and height
Features = NDArray[np.int16]

_MOST_ROWS = 4  # times the coded ones: a reference of so different a shape is no scaled view
_SQUEEZED_FROM = 1.05  # the ratio of two shapes
_FEWEST, _MOST = 40, 1600  # samples of a low band that is compared
_CLEAR_FROM = 250  # samples, from which one may be the last
_CONTRAST, _NOISE, _WORST = 16, 2, 24  # of features; the second in grey levels
_WINDOW = 5  # samples
# A reference with so many times less contrast serves only as its mean colour. No low band would show that its fine
# detail is wrong, as that of a checkerboard is.
_BLANK = 4
_ADVANTAGE, _CLEAR = 1.06, 1.3  # ratios of costs: by which another mount must beat the plainest, and the best all
MOST_MOUNTS = 13  # of a reference: three sizes for each turn, and one for a blank


@dataclass(frozen=True)
class Mount:
    """A reference is turned, then scaled to a size, and then centred on the coded picture."""

    given: Size
    size: Size
    turns: int = 0  # right angles, anticlockwise

    def place(self, points: np.ndarray, layout: Layout) -> np.ndarray:
        """Find where points [..., 2] of the given picture come to lie."""
        width, height = self.given
        for _ in range(self.turns):
            points, (width, height) = np.stack([points[..., 1], width - 1 - points[..., 0]], -1), (height, width)
        return (points + 0.5) * (self.size[0] / width, self.size[1] / height) + self._offset(layout.size(0)) - 0.5

    def apply(self, pixels: Tensor, size: tuple[int, int]) -> Tensor:
        """Bring pixels [C, H, W] to the coded rows and columns. Bytes are scaled in integers."""
        pixels = pixels.rot90(self.turns, (1, 2)) if self.turns else pixels
        if pixels.shape[:0:-1] != self.size and pixels.is_floating_point():
            pixels = functional.interpolate(pixels[None], self.size[::-1], mode="bicubic", antialias=True)[0]
        elif pixels.shape[:0:-1] != self.size:
            picture = to_pillow(pixels.numpy()).resize(self.size, Image.Resampling.LANCZOS)
            pixels = torch.tensor(from_pillow(picture, "").samples, device="cpu")
        for dim, side, shift in zip((2, 1), size[::-1], self._offset(size), strict=True):
            if side != pixels.shape[dim]:
                places = torch.arange(side, device=pixels.device) - shift
                pixels = pixels.index_select(dim, places.clamp(0, pixels.shape[dim] - 1))
        return pixels

    def _offset(self, size: tuple[int, int]) -> Size:
        return (size[1] - self.size[0]) // 2, (size[0] - self.size[1]) // 2


@dataclass(frozen=True)
class Fitted:
    """A reference with its mount."""

    pixels: Tensor  # uint8 [C, H, W], as given, on the host
    number: int  # among the references
    mount: Mount
    restored: Tensor | None = None  # better pixels to warp, which no hard choice rests on


def fit(pixels: Tensor, number: int, layout: Layout, single: bool, restored: Tensor | None = None) -> list[Fitted]:
    """Mount a reference upright. One of another size may be cropped or scaled, so it serves as both, or as the last."""
    mounts = _upright((pixels.shape[2], pixels.shape[1]), layout)
    return [Fitted(pixels, number, each, restored) for each in mounts[-1 if single else 0 :]]


@dataclass
class MountLog:
    """The mounts that one stream's decoder has chosen, by their places among those of `MountSearch`."""

    stored: tuple[int, ...] | None = None  # of a replay. Those after the last are 0
    chosen: dict[Hashable, int] = field(default_factory=dict)

    @classmethod
    def of(cls, receipt: Receipt | None) -> Self:
        return cls(receipt.mounts if receipt else None)

    def copy(self) -> Self:
        return replace(self, chosen=self.chosen.copy())

    def choose(self, occasion: Hashable, search: Callable[[], int]) -> int:
        if occasion not in self.chosen:
            self.chosen[occasion] = search() if self.stored is None else sum(self.stored[len(self.chosen) :][:1])
        return self.chosen[occasion]

    @property
    def mounts(self) -> tuple[int, ...]:
        """What a receipt stores."""
        return tuple(np.trim_zeros([*self.chosen.values()], "b"))


class MountSearch:
    """Compares a reference in all its mounts with each low band, until one mount is clearly the best."""

    def __init__(self, reference: Fitted, layout: Layout) -> None:
        self._reference, self._layout, (width, height) = reference, layout, reference.mount.given
        self._mounts = [
            Mount((width, height), size, turns)
            for turns in range(4)
            for size in _sizes((height, width) if turns % 2 else (width, height), layout)
        ]
        self._found: dict[int, tuple[int, bool]] = {}  # by level: the best mount, and whether it is clearly so

    def best(self, finest: int, log: MountLog, indices: Callable[[], Quantised]) -> Fitted:
        """Mount the reference by the low bands that are known once a level is decoded."""
        if not (levels := [each for each in compared_levels(self._layout) if each >= finest - 1]):
            return self._reference
        mounts = [*self._mounts, replace(self._mounts[0], size=(1, 1))]
        if (place := log.choose((self, levels[-1]), lambda: self._search(levels, indices))) >= len(mounts):
            raise damaged("it names a mount that its reference cannot have")
        return replace(self._reference, mount=mounts[place])

    def _search(self, levels: list[int], indices: Callable[[], Quantised]) -> int:
        for level in levels:
            best, clear = self._found[level] = self._found.get(level) or self._compare(indices(), level)
            if clear:
                break
        return best

    def _compare(self, indices: Quantised, level: int) -> tuple[int, bool]:
        own = _features(np.rint(low_band(indices, level) * np.float32(self._layout.step / 2**level)) + MID_GREY)
        factor = max(1, min(self._grey.size) // (3 * max(own.shape)))  # a box filter would let fine patterns through
        grey = self._grey.resize((self._grey.width // factor, self._grey.height // factor), Image.Resampling.LANCZOS)
        thumbnails = [_thumbnail(grey, each, level, own.shape) for each in self._mounts]
        costs = [_cost(own, each) for each in thumbnails]
        best, second, *_ = sorted(range(len(costs)), key=lambda n: costs[n] * (_ADVANTAGE if n else 1))
        blank = _BLANK * np.abs(thumbnails[best]).sum() < np.abs(own).sum()
        return len(costs) if blank else best, own.size >= _CLEAR_FROM and (
            blank or costs[second] > _CLEAR * costs[best]
        )

    @cached_property
    def _grey(self) -> Image.Image:
        return to_pillow(self._reference.pixels.numpy()).convert("L")


def compared_levels(layout: Layout) -> list[int]:
    return [n for n in range(layout.levels, 0, -1) if _FEWEST <= math.prod(layout.size(n)) <= _MOST]


def _upright(given: Size, layout: Layout) -> list[Mount]:
    """List a reference as it is, and scaled to the coded width."""
    rows = round(given[1] * layout.width / given[0])
    scaled = given[0] != layout.width and rows in range(1, _MOST_ROWS * layout.height)
    return [Mount(given, given), *[Mount(given, (layout.width, rows))] * scaled]


def _sizes(given: Size, layout: Layout) -> list[Size]:
    """List the sizes to try, from the likeliest."""
    shapes = given[0] * layout.height, given[1] * layout.width
    squeezed = max(shapes) > _SQUEEZED_FROM * min(shapes)
    return [*(each.size for each in _upright(given, layout)[::-1]), *[(layout.width, layout.height)] * squeezed]


def _thumbnail(grey: Image.Image, mount: Mount, level: int, size: tuple[int, ...]) -> Features:
    """Compute the features of a mounted reference, with 0 where it does not reach."""
    small = (max(1, -(-mount.size[0] >> level)), max(1, -(-mount.size[1] >> level)))
    found = _features(np.asarray(grey.rotate(90 * mount.turns, expand=True).resize(small, Image.Resampling.HAMMING)))
    found = np.pad(found, [(max(0, want - have + 1) // 2,) * 2 for want, have in zip(size, found.shape, strict=True)])
    top, left = ((have - want) // 2 for want, have in zip(size, found.shape, strict=True))
    return found[top : top + size[0], left : left + size[1]]


def _features(grey: np.ndarray) -> Features:
    """Take out the local mean and contrast."""
    detail = _WINDOW**2 * (whole := grey.astype(np.int64)) - _window_sums(whole)
    return (_CONTRAST * _WINDOW**2 * detail // (_window_sums(np.abs(detail)) + _NOISE * _WINDOW**4)).astype(np.int16)


def _window_sums(values: NDArray[np.int64]) -> NDArray[np.int64]:
    return sliding_window_view(np.pad(values, _WINDOW // 2, "edge"), (_WINDOW, _WINDOW)).sum((2, 3))


def _cost(own: Features, theirs: Features) -> int:
    """Sum the mismatch of windows, each at a shift that suits both it and the whole picture."""
    (height, width), wide = own.shape, np.pad(theirs, [((side + 2) // 4,) * 2 for side in own.shape])
    errors = np.minimum(np.abs(sliding_window_view(wide, own.shape) - own), _WORST).reshape(-1, height, width)
    for axis, side in ((1, height), (2, width)):
        count = max(1, side // _WINDOW)
        errors = np.add.reduceat(errors, np.arange(count) * side // count, axis)
    windows = errors.reshape(len(errors), -1).astype(np.int64)
    return int((windows * windows.shape[1] + windows.sum(1, keepdims=True) // 2).min(0).sum())
