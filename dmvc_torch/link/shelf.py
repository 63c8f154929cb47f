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
        self._run, self._dropped = secrets.token_bytes(IDENTITY_BYTES), 0

    def add(self, name: str, source: Path | bytes) -> None:
        if not is_plain_name(name):
            raise DmvcError(f"a stream's name is a plain file name, not {name!r}")
        stream = ServedStream(source, self._formats)
        with self._lock:
            held = [*(each for each in self.served.items() if each[0] != name), (name, stream)][-self._keep :]
            self._dropped += len(self.served) + 1 - len(held)
            self.served = dict(held)

    def listing(self) -> Listing:
        with self._lock:
            names = tuple(self.served)
            return Listing(self._run, self._dropped + len(names[:-MOST_KEPT]), names[-MOST_KEPT:])
