"""The references of a batch of pictures, as the decoder's model takes them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.motion import Timing
from dmvc_torch.codecs.pyramid.mounts import MountLog


@dataclass(frozen=True)
class Progress:
    """How far some streams are decoded."""

    level: int  # the finest
    logs: Sequence[MountLog]
    indices: Callable[[], Sequence[Quantised]]  # which waits for the device

    def part(self, own: slice) -> "Progress":
        return Progress(self.level, self.logs[own], lambda: self.indices()[own])


Guide = Callable[[int], Tensor | None]  # from a level to `Pair.guide`
Remount = Callable[[Progress], "Views"]  # they have the same planes, unless a reference is now mounted otherwise


@dataclass(frozen=True)
class Views:
    """The references of B pictures, R of each."""

    planes: Tensor  # [B, R, 3, H, W]: luma and chromas in steps
    wraps: bool = False  # whether they are panoramas
    guide: Guide | None = None
    restored: Tensor | None = None  # better planes to warp, which no hard choice rests on
    timing: Timing | None = None  # if the first two are frames of the same camera
    remount: Remount | None = None
    candidates: Hashable = None  # equal for the guides that have one shape
    any_grey: bool = True  # false if each reference is known to have colour

    @property
    def kind(self) -> Hashable:
        """A key that is equal for the views that can be joined."""
        return self.planes.shape[1:], self.wraps, self.candidates, self.restored is None, self.timing

    @staticmethod
    def joined(parts: Sequence["Views"]) -> "Views":
        """Make a batch of single pictures' views."""
        current, first = [*parts], parts[0]

        def guide(level: int) -> Tensor | None:
            found = [own for each in current if each.guide and (own := each.guide(level)) is not None]
            return torch.cat(found) if found else None

        def whole() -> Views:
            restored = [each.restored for each in current if each.restored is not None]
            planes, any_grey = torch.cat([each.planes for each in current]), any(each.any_grey for each in current)
            both = {"guide": first.guide and guide, "restored": torch.cat(restored) if restored else None}
            return replace(first, planes=planes, any_grey=any_grey, remount=None, **both)  # type: ignore[arg-type]

        latest = whole()

        def remount(progress: Progress) -> Views:
            nonlocal latest
            found = [n.remount(progress.part(slice(at, at + 1))) if n.remount else n for at, n in enumerate(parts)]
            if any(new.planes is not old.planes for new, old in zip(found, current, strict=True)):
                current[:] = found
                latest = whole()
            return latest

        return replace(latest, remount=remount)
