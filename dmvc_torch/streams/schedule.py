"""Which frames of a GOP are coded together, and in which order. Released streams depend on all of this."""

from collections.abc import Callable
from dataclasses import dataclass

_BLOCKS_PER_WORD = 2400  # small frames share their words up to this size, since longer codes waste less


@dataclass(frozen=True)
class Group:
    """Frames that share their words, and so one record of the stream. Numbers count from the GOP's key frame."""

    frames: tuple[int, ...]
    sides: tuple[tuple[int, int], ...] = ()  # for each, the decoded frames before and after it; none for a key frame
    height: int = 0  # how many levels of frames are predicted from these


KEY = Group((0,))
Order = Callable[[int, bool], list[Group]]  # from a GOP's length and whether it is the last


def chain(length: int) -> list[Group]:
    """Order the frames one after the other. The frame before stands for both sides."""
    return [Group((frame,), ((frame - 1, frame - 1),)) for frame in range(1, length)]


def hierarchy(length: int, last: bool, blocks: int = _BLOCKS_PER_WORD) -> list[Group]:
    """The frames after the key frame, by halving the gaps. blocks: of a frame.

    Frame number `length` is the next key frame. The last GOP has none, so its last frame goes first.
    """
    end, together = length - last, max(1, _BLOCKS_PER_WORD // blocks)
    height = max(end - 1, 0).bit_length()
    groups = [Group((end,), ((0, 0),), height)] if last and end else []
    gaps = [(0, end)]
    while gaps := [(before, after) for before, after in gaps if after - before > 1]:
        height -= 1
        middles = [(before + after) // 2 for before, after in gaps]
        for first in range(0, len(gaps), together):
            groups.append(
                Group(tuple(middles[first : first + together]), tuple(gaps[first : first + together]), height)
            )
        gaps = [gap for (a, b), middle in zip(gaps, middles, strict=True) for gap in ((a, middle), (middle, b))]
    return groups
