"""The frames of a GOP: the quality that the camera gives each, and the orders in which a decoder can take them.

A frame's quality depends only on its number, so the camera waits for no later frame. Streams store the result.
"""

from collections.abc import Iterator
from functools import partial

from dmvc_torch.streams.clip_container import ClipHeader
from dmvc_torch.streams.schedule import Group, Order

# What a frame passes on is worth more than what it shows, so the more are predicted from it, the finer it is coded.
# In points of quality, by its height in the hierarchy. From a search on train/video with a GOP of 8.
_CASCADE = (-24, -18, -11, 0, 3, 5, 6)
_KEY_LEAD = 9  # points above the clip's quality
_FARTHEST = 4  # frames between the two references of a frame at low delay


def quality_of(quality: int, frame: int, gop: int) -> int:
    """Choose the quality of a GOP's frame, for a clip of this quality."""
    top = (gop - 1).bit_length()
    height, before, after = top, 0, gop
    while frame != before:
        middle = (before + after) // 2
        height, (before, after) = height - 1, (before, middle) if frame < middle else (middle, after)
    own, key = (_CASCADE[min(each, len(_CASCADE) - 1)] for each in (height, top))
    return min(max(quality + _KEY_LEAD + own - key, 1), 100)


def order_for(gop: int, settings: tuple[int, ...]) -> Order:
    """Return the order that a receipt names: its one setting is 1 for low delay."""
    return partial(low_delay if settings == (1,) else hierarchy, gop)


def order_of(header: ClipHeader, past_only: bool = False) -> Order:
    """Choose a decoder's order, unless the stream was received in one."""
    return order_for(header.gop, (1,) * past_only if header.receipt is None else header.receipt.settings)


def hierarchy(gop: int, length: int, last: bool) -> list[Group]:
    """Order the frames after the key frame by halving the gaps, depth first, so that few are held at a time.

    Frame number `gop` is the next key frame. The last GOP has none, and may be shorter.
    """
    end = length if last else gop + 1

    def between(before: int, after: int) -> Iterator[Group]:
        if before < (middle := (before + after) // 2):
            if middle < end:
                yield Group((middle,), ((before, after if after < end else before),))
            yield from between(before, middle)
            yield from between(middle, after)

    return [*between(0, gop)]


def low_delay(gop: int, length: int, last: bool) -> list[Group]:
    """Order the frames as they were taken. Each is predicted from the one before it, and a finer earlier one."""
    return [Group((n + 1,), ((n - min(n & -n, _FARTHEST), n),)) for n in range(length - 1)]


def position_of(frame: int, before: int, after: int) -> float:
    """Return `Timing.position`. One frame may stand for both references."""
    return (frame - before) / (after - before) if after > before else 1.0
