"""What a codec declares about its streams, so that the containers can read them without knowing the codec."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from dmvc_torch.streams.bits import BitReader, BitWriter
from dmvc_torch.streams.schedule import Order

MAGIC = b"DMVC"
VERSION, CLIP_VERSION, BUDGET_VERSION, SYMBOLS_VERSION, COMPACT_VERSION, REPLY_VERSION = 1, 2, 3, 4, 5, 6
WITH_METHOD = 10  # stands in place of a decoder model's number, in a receipt that names its method
WITH_TAGS = 13  # stands before a codec's number, in a header that has tags
MAX_PLANES = 12  # the indices of 8x8 blocks of 8-bit pictures stay within +-1024


class Section(Protocol):
    """The fields of a stream that only its codec understands."""

    @property
    def complete(self) -> bool:
        """Whether they are the whole picture, so that a decoder asks for nothing."""

    def write(self, out: BitWriter) -> None: ...

    def figures(self) -> dict[str, object]:
        """Return what `dmvc info` prints about them."""


@dataclass(frozen=True, kw_only=True, eq=False)
class StreamFormat:
    """The part of a codec's declaration that the containers use. Streams store its numbers, so those never change."""

    name: str
    number: int
    rateless_number: int | None = None  # stands in place of that, in a stream whose words are rateless
    # If its buffers are compact: from one, and whether it is a key frame (None for a picture), to its `Answers`.
    answers_for: Callable[[Any, bool | None], Any] | None = None
    models: Mapping[str, int] = field(default_factory=dict)  # its decoder models in order, with their numbers
    rig_model: str = ""  # the one among them for cameras that were decoded together, if it can do that
    read_section: Callable[[BitReader], Section] | None = None
    parity: bool = True  # whether its streams have words, which a decoder asks parity for
    pictures: bool = False
    clips: Mapping[str, int] = field(default_factory=dict)  # its variants of clips, by number; empty if it has no clips
    complete_variant: str = ""  # the variant that needs no feedback
    budgeted_variant: str = ""  # the variant whose words are cut to a budget
    short_words: bool = False  # whether a clip's words have the syntax for short ones
    # From the GOP and a receipt's settings, if its decoder takes frames out of the stream's order.
    order_of: Callable[[int, tuple[int, ...]], Order] | None = None
    h264_keys: bool = False  # whether a clip's key frames are H.264, with the other frames in a hierarchy between them
    transcodes: bool = False  # whether a clip is a camera's own H.264, which has its own quality and GOP
    most_planes: int = MAX_PLANES  # of a word
    budgets: bool = False  # whether a picture's words can be cut to a budget
    salvage: bool = False  # whether the decoder can go on past damage

    @property
    def compact(self) -> bool:
        """Whether its buffers are compressed pictures."""
        return self.answers_for is not None

    def __str__(self) -> str:
        return self.name


Formats = Mapping[str, StreamFormat]  # the table of codecs, as the containers see it
