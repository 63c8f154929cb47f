"""An open clip, from whatever source."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.display import LIMITED, OF_PICTURES, from_picture
from dmvc_torch.media.frames import Frame, shape_of, with_channels
from dmvc_torch.media.names import InputName, half_of, require_halves
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.media.playback import Playback


@dataclass(frozen=True)
class Clip:
    """An open clip, whose frames can be read once."""

    name: str
    shape: tuple[int, int, int]  # channels, height and width
    playback: Playback
    frames: Iterator[Frame]

    @classmethod
    def of(cls, name: str, playback: Playback, frames: Iterator[Frame]) -> "Clip":
        if (first := next(frames, None)) is None:
            raise DmvcError(f"{name} has no frames")
        return cls(name, shape_of(first), playback, itertools.chain([first], frames))

    def in_grey(self) -> "Clip":
        """Keep only luma, with its range stated: untagged grey would count as full range, and colour does not."""
        if self.shape[0] == 1:
            return self
        playback = replace(self.playback, range=self.playback.range or LIMITED)
        return Clip(self.name, (1, *self.shape[1:]), playback, (frame[:1] for frame in self.frames))

    def half(self, name: InputName) -> "Clip":
        """Keep the half of each frame that the name asks for, if any."""
        if (side := name.side) is None:
            return self
        require_halves(name, self.shape)
        halves = (
            [half_of(luma, side), *(half_of(each, side, luma.shape) for each in rest)] for luma, *rest in self.frames
        )
        return Clip.of(self.name, self.playback, halves)


def from_pictures(name: str, pictures: Iterable[tuple[str, Pixels]]) -> Clip:
    """From pictures with their names. All get the first one's channels."""

    def frames() -> Iterator[Frame]:
        shape = None
        for label, pixels in pictures:
            shape = shape or pixels.shape
            if pixels.shape[1:] != shape[1:]:
                sizes = f"{pixels.shape[2]}x{pixels.shape[1]}, not the first frame's {shape[2]}x{shape[1]}"
                raise DmvcError(f"{label} has the size {sizes}")
            if len(pixels) > shape[0]:
                notice(f"{name} begins grey, so its later colour was dropped")
            yield with_channels(from_picture(pixels), shape[0])

    return Clip.of(name, OF_PICTURES, frames())
