"""The parity of a stream whose camera is at the other end of a link."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class BitRange(NamedTuple):
    """A run of bits at a camera. Part 2w + 1 is the parity of a record's word w, and 2w + 2 its plain bits."""

    record: int
    part: int
    first: int
    length: int


class Link(Protocol):
    def read(self, ranges: Sequence[BitRange]) -> list[NDArray[np.uint8]]:
        """Fetch ranges of bits, with one bit in each element of the results."""


@dataclass(frozen=True)
class RemoteRecord:
    """One record at a camera, and what has arrived of each part: so no bit is asked for twice."""

    link: Link
    record: int = 0
    local: bool = False  # whether the link is a camera's file in this process
    arrived: dict[int, NDArray[np.uint8]] = field(default_factory=dict)

    def held(self, part: int) -> NDArray[np.uint8]:
        return self.arrived.get(part, np.zeros(0, np.uint8))


def parts_of(word: int) -> tuple[int, int]:
    """Number a word's two parts: its parity, and its plain bits."""
    return 2 * word + 1, 2 * word + 2


def fetch(wanted: Sequence[tuple[RemoteRecord, int, int]]) -> None:
    """For each (record, part, count) on one link, get what is missing of the part's first bits, in one request."""
    missing = [
        (remote, BitRange(remote.record, part, held, count - held))
        for remote, part, count in wanted
        if (held := len(remote.held(part))) < count
    ]
    if missing:
        for (remote, span), bits in zip(missing, missing[0][0].link.read([span for _, span in missing]), strict=True):
            remote.arrived[span.part] = np.concatenate([remote.held(span.part), bits])
