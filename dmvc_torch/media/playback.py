"""How a player shows a clip: its frame rate, its colour tags and the shape of its pixels."""

from dataclasses import dataclass, replace
from fractions import Fraction


@dataclass(frozen=True)
class Playback:
    """How a player shows the planes. Matrix, primaries and transfer are the codes of ITU-T H.273; 2 is unspecified."""

    frame_rate: Fraction = Fraction(25)
    range: int = 0  # 0 unspecified, 1 limited, 2 full
    matrix: int = 2
    primaries: int = 2
    transfer: int = 2
    pixel_aspect: Fraction = Fraction(1)

    def at_rate(self, frame_rate: Fraction | None) -> "Playback":
        """Replace the frame rate, unless none is given."""
        return replace(self, frame_rate=frame_rate or self.frame_rate)
