"""The generations of `pyramid`. Each is a row of data, and all share one decoder. Nothing here needs torch."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from dmvc_torch.errors import DmvcError

_WIDEST, _DEEPEST = 512, 16  # bounds on what a checkpoint can make a decoder allocate
_SMALL_LEVELS = (64_000, 16_000)  # positions


@dataclass(frozen=True)
class Sizes:
    """The networks' channels, and their numbers of residual blocks."""

    matcher: int = 16
    motion: int = 16
    prior: tuple[int, int, int] = (32, 64, 64)  # at a level's own size, at half of it, and in the heads
    prior_blocks: int = 2  # at half the size; level 1 skips them
    restorer: tuple[int, ...] = (48, 64)  # from level 1; the last serves all coarser ones
    restorer_blocks: tuple[int, ...] = (1, 2)
    # For a `TieredPrior` in place of the `Prior`, from the lightest tier. Four numbers are as `prior` and its blocks.
    # Then come the forecast's channels at a level's own size and at half of it, and its blocks at those.
    tiers: tuple[tuple[int, ...], ...] = ()

    def __post_init__(self) -> None:
        widths = (
            self.matcher,
            self.motion,
            *self.prior,
            *self.restorer,
            *(n for own in self.tiers for n in (*own[:3], *own[4:6])),
        )
        depths = (self.prior_blocks, *self.restorer_blocks, *(n for own in self.tiers for n in (*own[3:4], *own[6:])))
        lengths = len(self.prior), len(self.restorer), len(self.restorer_blocks), *map(len, self.tiers)
        if lengths not in ((3, 2, 2), (3, 3, 3, 8, 8, 8)):
            raise DmvcError(f"a restorer has two sizes, or three beside three tiers of eight numbers, unlike in {self}")
        if not (_are_whole(widths, 1, _WIDEST) and _are_whole(depths, 0, _DEEPEST)):
            raise DmvcError(f"a network has 1 to {_WIDEST} channels and up to {_DEEPEST} blocks, unlike in {self}")


@dataclass(frozen=True)
class Stages:
    """From how many positions a level is decoded in two stages, and, if there is a second number, in four.

    Four stages would need 1.5% fewer ideal bits, and waste about as much in their shorter words.
    """

    pictures: tuple[int, ...] = (200,)
    frames: tuple[int, ...] = (8000,)  # that are predicted from other frames, whose words are much shorter

    def __post_init__(self) -> None:
        if not all(len(each) <= 2 and _are_whole(each, 1, 2**26) for each in (self.pictures, self.frames)):
            raise DmvcError(f"stages are up to two numbers of positions, unlike in {self}")


@dataclass(frozen=True)
class References:
    """What a decoder does with references, beside matching them."""

    mounted: bool = False  # it finds how each is turned and scaled, and matches a grey one by luma alone
    restored: bool = False  # a rig's cameras are restored before they predict the others' fine levels


@dataclass(frozen=True)
class Configuration:
    """All that tells the generations of `pyramid` apart, other than their weights. A checkpoint carries its own.

    The defaults are those of `pyramid-1`. They never change, since a checkpoint without a configuration has them.
    """

    sizes: Sizes = field(default_factory=Sizes)
    stages: Stages = field(default_factory=Stages)
    references: References = field(default_factory=References)

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `as_dict`."""
        kinds = {"sizes": Sizes, "stages": Stages, "references": References}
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


def tier_of(level: int, positions: int) -> int:
    """Choose a level's networks, from 0 for the lightest. Coarse levels hold most bits, and small ones take no time."""
    return min(max(level - 1, sum(positions <= each for each in _SMALL_LEVELS)), len(_SMALL_LEVELS))


def _are_whole(numbers: tuple[int, ...], least: int, most: int) -> bool:
    return all(isinstance(each, int) and least <= each <= most for each in numbers)


_SECOND = Configuration(
    Sizes(
        restorer=(48, 64, 96),
        restorer_blocks=(1, 2, 3),
        tiers=((32, 64, 64, 0, 16, 32, 0, 1), (32, 64, 64, 2, 32, 48, 1, 1), (48, 96, 96, 2, 48, 96, 2, 2)),
    ),
    references=References(mounted=True, restored=True),
)
GENERATIONS = {
    "pyramid-1": Generation("pyramid-1.pt", 0x9C8EE3, short_form_hash=0x913302C9),
    "pyramid-2": Generation("pyramid-2.pt", 0xA8FBBB, _SECOND),
}
DEFAULT_GENERATION = "pyramid-2"  # for new decodes; a replay takes what its receipt names
OF_THE_CAMERA = Configuration()  # the stages in which a camera writes its words
