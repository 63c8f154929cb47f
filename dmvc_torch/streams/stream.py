"""What a stream holds. `container` and `clip_container` turn that into bytes."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.method import Method
from dmvc_torch.media.tags import Tags
from dmvc_torch.streams.declaration import BUDGET_VERSION, COMPACT_VERSION, VERSION, Section, StreamFormat
from dmvc_torch.streams.remote import RemoteRecord

FULL_CRC_BITS, FINGERPRINT_BITS, PRIOR_HASH_BITS = 32, 16, 24
WORD_CRC_BITS = 8  # of a rateless word. If a wrong one passes these, the index check sees it, and a second pass follows
MOST_CAMERAS = 16  # of a rig
SCALES = (1, 2, 4, 8, 16)
ERROR_UNIT, SKETCH_SUMS = 2**12, (0, 127, 251, 509)  # the sums are primes, so that none keeps to a column


@dataclass(frozen=True)
class Sketch:
    """What a camera that was given a PSNR tells of its plain picture's error: see `codecs.pyramid.fidelity`."""

    allowed: int  # the mean squared error, in `ERROR_UNIT`s
    error: int  # the plain picture's own
    signs: bytes  # of its random sums, packed

    @property
    def sums(self) -> int:
        return next(each for each in SKETCH_SUMS if -(-each // 8) == len(self.signs))


@dataclass(frozen=True)
class Header:
    """The fields that every stream begins with."""

    codec: StreamFormat
    width: int
    height: int
    colour: bool
    quality: int
    index_check: int  # CRC-32 over all quantisation indices
    tags: Tags = field(default=Tags(), compare=False)  # pictures that differ only in these decode alike
    rateless: bool = False  # whether its words are, in a codec that has had other words too
    sketch: Sketch | None = field(default=None, compare=False)
    adaptive: bool = False  # whether its camera chose a secondary transform for each tile. Its words are then rateless

    @property
    def shape(self) -> tuple[int, int, int]:
        return 3 if self.colour else 1, self.height, self.width

    def scaled(self, scale: int) -> "Header":
        """Describe the picture at 1 / scale of its size, rounded up."""
        return replace(self, width=-(-self.width // scale), height=-(-self.height // scale))


@dataclass(frozen=True)
class Membership:
    """A camera's place in the rig that it was received with."""

    names: tuple[str, ...]  # of all the cameras, in the decoder's order
    place: int
    check: int  # a fingerprint of all their index checks


@dataclass(frozen=True)
class Receipt:
    """The record of how a received stream was decoded, and so of how it must be decoded again."""

    model: str
    crc_bits: int
    fingerprints: tuple[int, ...]  # one per reference
    settings: tuple[int, ...] = ()  # the model's own
    prior: int | None = None  # the hash of its prior, if it has one; see `hashes`
    rig: Membership | None = None
    method: Method | None = None  # a receipt without one is of the short form, and replays by trial
    scale: int = 1  # of a decoder that asked only for the levels of a picture so many times smaller
    limited: bool = False  # whether it stopped at a number of bytes. Its last word is then unfinished
    mounts: tuple[int, ...] | None = None  # of its references; only with rateless words

    @property
    def is_partial(self) -> bool:
        return self.scale > 1 or self.limited


@dataclass(frozen=True)
class StoredWord:
    """One word of a stream. With no planes, all its indices are 0 and nothing else is stored."""

    planes: int
    crc: int
    parity: NDArray[np.uint8]
    plain: NDArray[np.uint8]  # the first bits of the word itself
    family: int = 0  # of its code
    guards: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(0, np.uint8))  # of a rateless word
    packed: bytes = b""  # in a buffer of a caller's symbols, a word has only its symbols: see `packing`


@dataclass(frozen=True)
class Stream:
    """A picture's stream, or one record of a clip."""

    header: Header
    words: tuple[StoredWord, ...]
    receipt: Receipt | None = None  # None for a buffer
    section: Section | None = None
    budgeted: bool = False  # its words were cut without asking a decoder
    remote: RemoteRecord | None = None  # of a buffer whose words are empty, since the camera holds their bits
    # The indices in the camera's own entropy code, from the coarsest level. A compact buffer has these in place of
    # words, with None for those that damage took. In a budgeted stream, None stands for a level that is sent as parity.
    levels: tuple[bytes | None, ...] = ()
    nonzeros: int | None = None  # about how many indices are not 0; a received stream keeps it if it is long enough

    @property
    def version(self) -> int:
        return BUDGET_VERSION if self.budgeted else COMPACT_VERSION if self.levels else VERSION

    @property
    def on_link(self) -> bool:
        return self.remote is not None and not self.remote.local

    @property
    def holds_indices(self) -> bool:
        """Whether it is a camera's file itself, and not the outline of one."""
        return self.form == "buffer" and self.remote is None

    @property
    def form(self) -> str:
        if self.section is not None and self.section.complete:
            return "complete"
        return "budgeted" if self.budgeted else "buffer" if self.receipt is None else "received"

    @property
    def crc_bits(self) -> int:
        return FULL_CRC_BITS if self.receipt is None else self.receipt.crc_bits


EMPTY_WORD = StoredWord(0, 0, np.zeros(0, np.uint8), np.zeros(0, np.uint8))


def is_short_form(receipt: Receipt | None) -> bool:
    """Tell whether a stream was received with no method named: docs/format.md lists how such a one replays."""
    return receipt is not None and receipt.method is None
