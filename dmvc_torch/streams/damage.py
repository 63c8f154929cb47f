"""Which frames a damaged clip loses."""

import itertools
from collections.abc import Iterable, Sequence

from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.clip_container import ClipReader
from dmvc_torch.streams.schedule import KEY, Group, Order

_LISTED = 12  # runs of frames in a message


def independent(length: int, last: bool) -> list[Group]:
    """The order of a plain synthesis, in which no frame is predicted from another."""
    return [Group((frame,), ()) for frame in range(1, length)]


def lost_frames(reader: ClipReader, order: Order | None = None) -> list[range]:
    """List the frames whose record is damaged or cut off, and those that depend on them.

    order: the decoder's, if it has its own.
    """
    header, lost, reached = reader.header, [], 0
    if order is None and header.frame.codec.order_of is not None:
        order = header.frame.codec.order_of(header.gop, header.receipt.settings if header.receipt else ())
    for gop, following in itertools.pairwise(itertools.chain(reader.gops(), [None])):
        assert gop is not None
        whole = {gop.length} if following is not None and KEY.frames in following.records else set()
        for group in header.groups(gop.length, gop.last, order):
            if group.frames in gop.records and whole.issuperset(itertools.chain(*group.sides)):
                whole.update(group.frames)
        lost += [gop.first + frame for frame in range(gop.length) if frame not in whole]
        reached = gop.first + gop.length
    return runs(lost, range(reached, header.count))


def require_intact(reader: ClipReader, order: Order | None = None) -> None:
    can_salvage = reader.header.frame.codec.salvage
    if lost := lost_frames(reader, order):
        cause = "cut short or damaged" if lost[-1].stop == reader.header.count else "damaged"
        advice = "; --salvage decodes the rest" * (can_salvage and len(lost[0]) < reader.header.count)
        raise DmvcError(f"the stream is {cause}: {describe(lost)} of {reader.header.count}{advice}")
    if reader.stray_bytes:
        advice = "; --salvage skips them" * can_salvage
        raise DmvcError(f"the stream is damaged: it has {reader.stray_bytes} stray byte(s){advice}")


def runs(frames: Iterable[int], tail: range = range(0)) -> list[range]:
    """Join rising numbers, and a range after them, into as few ranges as possible."""
    found: list[range] = []
    for part in itertools.chain((range(frame, frame + 1) for frame in frames), [tail] if tail else []):
        found.append(range(found.pop().start, part.stop) if found and found[-1].stop == part.start else part)
    return found


def describe(lost: Sequence[range]) -> str:
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in lost[:_LISTED]]
    several = len(lost) > 1 or len(lost[0]) > 1
    return f"it loses frame{'s' * several} {', '.join(parts)}{' and more' * (len(lost) > _LISTED)}"
