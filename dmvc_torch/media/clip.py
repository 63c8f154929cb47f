"""An open clip, from whatever source."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.depth import foreseen_range, used_range
from dmvc_torch.media.display import LIMITED, OF_PICTURES, from_picture
from dmvc_torch.media.frames import Frame, shape_of, with_channels
from dmvc_torch.media.names import InputName, half_of, require_halves
from dmvc_torch.media.pixels import Raster
from dmvc_torch.media.playback import Playback

Rereading = Callable[[], Iterable[Raster]]


@dataclass(frozen=True)
class Reading:
    """How a clip is wanted."""

    colour: bool = True  # whether its colour matters
    short_form: bool = False  # as the reference of a stream with such a receipt was read: all as its first frame
    hidden: bool = False  # in place of the frames that it shows, those that its edit list hides at the start

    def lose_colour(self, name: str) -> None:
        if self.colour and not self.short_form:
            raise DmvcError(f"{name} begins grey and has colour later; give a file or a list, which can be read twice")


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
        playback = replace(self.playback, range=self.playback.range or LIMITED, tags=self.playback.tags.in_grey())
        return Clip(self.name, (1, *self.shape[1:]), playback, (frame[:1] for frame in self.frames))

    def half(self, name: InputName) -> "Clip":
        """Keep the half of each frame that the name asks for, if any."""
        if (side := name.side) is None:
            return self
        require_halves(name, self.shape)
        halves = (
            [half_of(luma, side), *(half_of(each, side, luma.shape) for each in rest)] for luma, *rest in self.frames
        )
        return Clip.of(self.name, replace(self.playback, tags=self.playback.tags.of_half()), halves)


def from_pictures(name: str, rasters: Iterable[Raster], reading: Reading, again: Rereading | None = None) -> Clip:
    """From pictures of one size. again: reads them once more, if that can be done and can tell more than the first."""
    if (first := next(rest := iter(rasters), None)) is None:
        raise DmvcError(f"{name} has no frames")
    model, used = first, None if first.bits else foreseen_range(first.samples)
    if again is not None and not reading.short_form:
        if len(first.samples) == 1 and reading.colour:
            model = next((each for each in again() if len(each.samples) > 1), first)
        used = used and used_range(each.samples for each in again())
    channels, size = len(model.samples), first.samples.shape[1:]

    def frames() -> Iterator[Frame]:
        for raster in itertools.chain([first], rest):
            if (own := raster.samples.shape[1:]) != size:
                sizes = f"{own[1]}x{own[0]}, not the first frame's {size[1]}x{size[0]}"
                raise DmvcError(f"{raster.name} has the size {sizes}")
            if len(raster.samples) > channels:
                reading.lose_colour(name)
            yield with_channels(from_picture(raster.over(used)), channels)

    return Clip.of(name, OF_PICTURES.with_tags(replace(model.tags, samples=used)), frames())
