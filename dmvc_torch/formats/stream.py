"""What a stream holds. `container` and `clip_container` turn that into bytes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.remote import Remote

VERSION, CLIP_VERSION, BUDGET_VERSION = 1, 2, 3
# A name's place in these lists is its number in the stream: only ever append.
CODECS = ("em", "progressive", "geometric", "multiterminal", "joint")
MODELS = (
    "em-1",
    "em-1-oracle",
    "progressive-1",
    "geometric-1",
    "em-clip-1",
    "em-clip-1-oracle",
    "progressive-clip-1",
    "multiterminal-1",
)

DEFAULT_CODEC, DEFAULT_QUALITY, DEFAULT_GOP = "progressive", 50, 8
DEFAULT_MARGIN = 0.2
GEOMETRIC, DEFAULT_RESOLUTION = "geometric", 128
MULTITERMINAL, JOINT = "multiterminal", "joint"
FULL_CRC_BITS = 32
FINGERPRINT_BITS, DICTIONARY_BITS = 16, 24
MAX_PLANES = 12  # indices of 8-bit pictures stay within +-1024


@dataclass(frozen=True)
class Header:
    """What the camera coded."""

    codec: str
    width: int
    height: int
    colour: bool
    quality: int
    index_check: int  # CRC-32 over all quantisation indices

    @property
    def shape(self) -> tuple[int, int, int]:
        return 3 if self.colour else 1, self.height, self.width


@dataclass(frozen=True)
class Receipt:
    """How a received stream was decoded, and so how it must be decoded again."""

    model: str
    crc_bits: int
    fingerprints: tuple[int, ...]  # one per reference
    settings: tuple[int, ...] = ()  # the model's own
    prior: int | None = None  # the hash of its prior, if it has one


@dataclass(frozen=True)
class StoredWord:
    """One word. With no planes, all its indices are 0 and nothing else is stored."""

    planes: int
    crc: int
    parity: NDArray[np.uint8]
    plain: NDArray[np.uint8]  # the first bits of the word itself
    family: int = 0  # of its code


@dataclass(frozen=True)
class AtomSection:
    """What the geometric codec sends unasked."""

    rows: int
    count: int  # of the atoms
    independent: bool  # then this is all, and the stream has one form
    dictionary: int  # its hash
    coded: bytes


@dataclass(frozen=True)
class TreeSection:
    """All that the joint codec sends."""

    overlap: bool
    reference: int  # its fingerprint
    coded: bytes


@dataclass(frozen=True)
class Stream:
    header: Header
    words: tuple[StoredWord, ...]
    receipt: Receipt | None = None  # None for a buffer
    atoms: AtomSection | None = None
    outline: bytes = b""  # what the multiterminal codec sends unasked
    tree: TreeSection | None = None
    budgeted: bool = False  # its words were cut without asking a decoder
    remote: Remote | None = None  # of a buffer whose words are empty, since the camera holds their bits

    @property
    def version(self) -> int:
        return BUDGET_VERSION if self.budgeted else VERSION

    @property
    def form(self) -> str:
        if self.tree is not None or (self.atoms is not None and self.atoms.independent):
            return "complete"
        return "budgeted" if self.budgeted else "buffer" if self.receipt is None else "received"

    @property
    def crc_bits(self) -> int:
        return FULL_CRC_BITS if self.receipt is None else self.receipt.crc_bits


EMPTY_WORD = StoredWord(0, 0, np.zeros(0, np.uint8), np.zeros(0, np.uint8))


def damaged(reason: str) -> DmvcError:
    return DmvcError(f"the stream is damaged: {reason}")
