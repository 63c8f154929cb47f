"""The feedback channel: what a camera holds for a word, and how a decoder asks for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from torch import Tensor

from dmvc_torch.ldpc.checksum import FULL_CRC_BITS, Bits, crc
from dmvc_torch.ldpc.code import LDPCA
from dmvc_torch.ldpc.method import Method


@dataclass(frozen=True)
class Request:
    """Ask for a word's parity and its plain bits, each up to a total count."""

    word: int
    parity: int
    plain: int = 0
    guards: int = 0  # this and the next only of a rateless word
    family: int = 0  # the code that the decoder has chosen


@dataclass(frozen=True)
class Reply:
    """All that has arrived of a word."""

    crc: int
    parity: Bits
    plain: Bits  # the first bits of the word
    guards: Bits = field(default_factory=lambda: np.zeros(0, np.uint8))  # as in `Request`
    family: int = 0

    @property
    def size(self) -> int:
        """The number of parity and plain bits, without the CRC."""
        return len(self.parity) + len(self.plain) + len(self.guards)


class ParitySource(Protocol):
    """Where parity comes from: a camera's buffer, a stored received stream, or a link.

    One whose `remote` is true gets fewer and larger requests.
    """

    crc_bits: int  # how many low bits of each CRC arrive
    live: bool  # False for a recording, which answers every request with all that it holds

    def fetch(self, requests: Sequence[Request]) -> list[Reply]:
        """One round trip: a reply for each request."""

    def sent(self, word: int) -> Reply:
        """All that has arrived of a word."""


def protect(code: LDPCA, bits: Tensor) -> Reply:
    """Compute all that a camera keeps for one word: its CRC, its parity and its plain bits.

    Args:
        code: The word's code.
        bits: The word, [n], of zeros and ones.

    Returns:
        What a `Camera` takes for that word.

    Raises:
        DmvcError: If the word does not have the code's length, or holds other values.

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> len(ldpc.protect(ldpc.LDPCA(96), torch.zeros(96)).parity)
        96
    """
    code._require_bits(bits := bits.cpu())
    return protect_all(code, bits.byte().numpy()[None])[0]


def protect_all(code: LDPCA, words: Bits) -> list[Reply]:
    """Do as `protect` does for words [words, n], in numpy, which has less cost per call than torch."""
    parity = code._sparse.encode(words.view(np.bool_))
    return [Reply(crc(plain), own, plain) for plain, own in zip(words, parity, strict=True)]


class Camera:
    """A source that answers requests from protected words, and counts what it gave out: that is the rate."""

    live = True

    def __init__(self, words: Sequence[Reply], crc_bits: int = FULL_CRC_BITS) -> None:
        self.crc_bits = crc_bits
        self.round_trips = 0
        self._words = words
        self._asked: dict[int, Request] = {}

    def fetch(self, requests: Sequence[Request]) -> list[Reply]:
        self.round_trips += 1
        for request in requests:
            self._asked[request.word] = self._total(request)
        return [self.sent(request.word) for request in requests]

    def sent(self, word: int) -> Reply:
        return self._preview(Request(word, 0))

    def _preview(self, request: Request) -> Reply:
        """Answer a request that `fetch` is to count later."""
        held, asked = self._words[request.word], self._total(request)
        return Reply(held.crc % 2**self.crc_bits, held.parity[: asked.parity], held.plain[: asked.plain])

    def _total(self, request: Request) -> Request:
        before = self._asked.get(request.word, request)
        return Request(request.word, max(before.parity, request.parity), max(before.plain, request.plain))

    @property
    def bits_sent(self) -> int:
        """The bits given out so far: parity, plain bits and CRCs."""
        return sum(self.crc_bits + self.sent(word).size for word in self._asked)


@dataclass(eq=False)
class Recording:
    """A source that replays what a camera once sent."""

    words: Sequence[Reply]
    crc_bits: int
    method: Method | None = None  # without one, a replay has to try them all
    retries: bool = True  # whether a word that fails gets the slow further tries
    second_pass: bool = False  # whether the usual first try has led to a wrong word with the right CRC
    live = False

    def fetch(self, requests: Sequence[Request]) -> list[Reply]:
        return [self.sent(request.word) for request in requests]

    def sent(self, word: int) -> Reply:
        return self.words[word]
