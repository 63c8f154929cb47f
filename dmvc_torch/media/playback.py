"""How a player shows a clip: its frame rate, its colour tags and the shape of its pixels."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

from dmvc_torch.media.tags import Tags, unusual_colours


@dataclass(frozen=True)
class Playback:
    """How a player shows the planes. Matrix, primaries and transfer are the codes of ITU-T H.273; 2 is unspecified."""

    frame_rate: Fraction = Fraction(25)
    range: int = 0  # 0 unspecified, 1 limited, 2 full
    matrix: int = 2
    primaries: int = 2
    transfer: int = 2
    pixel_aspect: Fraction = Fraction(1)
    tags: Tags = field(default_factory=Tags)  # of frames that were pictures, or had 16 bits

    def with_tags(self, tags: Tags) -> "Playback":
        """Take on those of a picture. Their colour codes become the clip's own."""
        primaries, transfer, _ = tags.cicp or (self.primaries, self.transfer, True)
        return replace(self, primaries=primaries, transfer=transfer, tags=replace(tags, cicp=None))

    @property
    def picture_tags(self) -> Tags:
        """Those of a frame that is written as a picture."""
        return replace(self.tags, cicp=unusual_colours(self.primaries, self.transfer))

    def at_rate(self, frame_rate: Fraction | None) -> "Playback":
        """Replace the frame rate, unless none is given."""
        return replace(self, frame_rate=frame_rate or self.frame_rate)
