"""The generations of `pyramid`. Each is a row of data, and all share one decoder. Nothing here needs torch."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from dmvc_torch.errors import DmvcError

_WIDEST, _DEEPEST = 512, 16  # bounds on what a checkpoint can make a decoder allocate


@dataclass(frozen=True)
class Sizes:
    """The networks' channels, and their numbers of residual blocks."""

    matcher: int = 16
    motion: int = 16
    prior: tuple[int, int, int] = (32, 64, 64)  # at a level's own size, at half of it, and in the heads
    prior_blocks: int = 2  # at half the size; level 1 skips them
    restorer: tuple[int, int] = (48, 64)  # on level 1, and on the others
    restorer_blocks: tuple[int, int] = (1, 2)

    def __post_init__(self) -> None:
        widths, depths = (
            (self.matcher, self.motion, *self.prior, *self.restorer),
            (self.prior_blocks, *self.restorer_blocks),
        )
        if (len(self.prior), len(self.restorer), len(self.restorer_blocks)) != (3, 2, 2) or not (
            _are_whole(widths, 1, _WIDEST) and _are_whole(depths, 0, _DEEPEST)
        ):
            raise DmvcError(f"a network has 1 to {_WIDEST} channels and up to {_DEEPEST} blocks, unlike in {self}")


@dataclass(frozen=True)
class Stages:
    """From how many positions a level is decoded in two stages, and, if there is a second number, in four.

    In `pyramid-1`, four stages would need 1.5% fewer ideal bits, and waste more than that in short words.
    """

    pictures: tuple[int, ...] = (200,)
    frames: tuple[int, ...] = (8000,)  # that are predicted from other frames, whose words are much shorter

    def __post_init__(self) -> None:
        if not all(len(each) <= 2 and _are_whole(each, 1, 2**26) for each in (self.pictures, self.frames)):
            raise DmvcError(f"stages are up to two numbers of positions, unlike in {self}")


@dataclass(frozen=True)
class Configuration:
    """All that tells the generations of `pyramid` apart, other than their weights. A checkpoint carries its own.

    The defaults are those of `pyramid-1`. They never change, since a checkpoint without a configuration has them.
    """

    sizes: Sizes = field(default_factory=Sizes)
    stages: Stages = field(default_factory=Stages)

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `as_dict`."""
        kinds = {"sizes": Sizes, "stages": Stages}
        try:
            return cls(**{name: kinds[name](**own) for name, own in stored.items()})
        except (AttributeError, KeyError, TypeError):
            raise DmvcError("its configuration is damaged, or is one that only a newer dmvc-torch has") from None

    def as_dict(self) -> dict[str, Any]:
        """List in plain values what differs from the defaults, so that a new field changes no hash."""
        usual = asdict(Configuration())
        changed = {
            group: {name: value for name, value in own.items() if value != usual[group][name]}
            for group, own in asdict(self).items()
        }
        return {group: own for group, own in changed.items() if own}


@dataclass(frozen=True)
class Generation:
    """Weights that streams can name. They are frozen once released."""

    weights: str  # a checkpoint's path, or its name among the shipped ones
    hash: int  # by which a receipt names it
    configuration: Configuration = field(default_factory=Configuration)
    short_form_hash: int | None = None  # see `streams.hashes`


def _are_whole(numbers: tuple[int, ...], least: int, most: int) -> bool:
    return all(isinstance(each, int) and least <= each <= most for each in numbers)


GENERATIONS = {"pyramid-1": Generation("pyramid-1.pt", 0x9C8EE3, short_form_hash=0x913302C9)}
DEFAULT_GENERATION = "pyramid-1"  # for new decodes; a replay takes what its receipt names
OF_THE_CAMERA = Configuration()  # the stages in which a camera writes its words
