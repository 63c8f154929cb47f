"""What a container adds to a camera's H.264: a rotation, and frames that an edit list hides."""

from dataclasses import dataclass, field, replace
from typing import Self

from dmvc_torch.errors import damaged
from dmvc_torch.media.turn import Turn
from dmvc_torch.streams.bits import from_varints, varint
from dmvc_torch.streams.clip_container import ClipHeader


@dataclass(frozen=True)
class Display:
    """How a player shows the stored pictures. A stream keeps this in its header's parameter sets."""

    turn: Turn = field(default_factory=Turn)
    hidden: tuple[range, ...] = ()  # by the pictures' numbers

    def hides(self, number: int) -> bool:
        return any(number in run for run in self.hidden)

    def shown(self, header: ClipHeader) -> ClipHeader:
        """Describe the clip as a player shows it."""
        frame, count = header.frame, header.count - sum(map(len, self.hidden))
        frame = replace(frame, width=frame.height, height=frame.width) if self.turn.transposed else frame
        return replace(header, frame=frame, count=count, playback=self.turn.playback(header.playback))

    def to_bytes(self) -> bytes:
        code = 4 * self.turn.transposed + 2 * (self.turn.down < 0) + (self.turn.across < 0)
        numbers = code, *(end for run in self.hidden for end in (run.start, run.stop))
        return b"".join(map(varint, numbers)) if any(numbers) else b""

    @classmethod
    def of(cls, header: ClipHeader) -> Self:
        data = header.parameter_sets or b"\0"
        numbers, used = from_varints(data, len(data))
        code, *ends = numbers or [8]
        hidden = tuple(map(range, ends[::2], ends[1::2]))
        in_order = ends == sorted(set(ends)) and len(ends) % 2 == 0 and max(ends, default=0) <= header.count
        if used < len(data) or code > 7 or not in_order or sum(map(len, hidden)) >= header.count:
            raise damaged("its rotation or its hidden frames are out of range")
        return cls(Turn(code >= 4, -1 if code & 2 else 1, -1 if code & 1 else 1), hidden)
