"""The streams that a camera serves. A live camera adds to them, and drops the oldest."""

import secrets
import threading
from collections.abc import Mapping
from pathlib import Path

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.protocol import IDENTITY_BYTES, MOST_KEPT, Listing, is_plain_name
from dmvc_torch.link.served import ServedStream
from dmvc_torch.streams.declaration import Formats


class Shelf:
    """Any thread may read `served`, since a change replaces the mapping."""

    def __init__(self, streams: Mapping[str, Path | bytes], keep: int, formats: Formats) -> None:
        self.served = {name: ServedStream(each, formats) for name, each in streams.items()}
        self._keep, self._formats, self._lock = keep, formats, threading.Lock()
        self._run, self._count = secrets.token_bytes(IDENTITY_BYTES), len(streams)
        self._numbers = {name: number for number, name in enumerate(streams)}

    def add(self, name: str, source: Path | bytes) -> None:
        if not is_plain_name(name):
            raise DmvcError(f"a stream's name is a plain file name, not {name!r}")
        stream = ServedStream(source, self._formats)
        with self._lock:
            held = [*(each for each in self.served.items() if each[0] != name), (name, stream)][-self._keep :]
            self.served, self._numbers[name], self._count = dict(held), self._count, self._count + 1
            self._numbers = {each: self._numbers[each] for each in self.served}

    def skip(self) -> None:
        """Count a stream that came and went unserved, so that a follower knows of it."""
        with self._lock:
            self._count += 1

    def listing(self) -> Listing:
        """A stream keeps its number. One that is gone from between others leaves an empty name."""
        with self._lock:
            names = {number: name for name, number in self._numbers.items()}
            first = max(min(names, default=self._count), self._count - MOST_KEPT)
            return Listing(self._run, first, tuple(names.get(number, "") for number in range(first, self._count)))
