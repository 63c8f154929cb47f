"""A folder that a capture program fills, as the source of a live camera. It needs no torch."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dmvc_torch.api.encoding import encode
from dmvc_torch.errors import DmvcError
from dmvc_torch.link.shelf import Shelf
from dmvc_torch.media.files import explained, natural
from dmvc_torch.media.pictures import PICTURE_SUFFIXES

POLL_SECONDS = 0.04
_STREAM_SUFFIX = ".dmvc"
_PATIENCE = 1.0  # seconds for which a file that does not read may stay unchanged before that is reported

_Version = tuple[int, int]  # a file's time of change, and its size


class WatchedFolder:
    """Hands on each new picture, encoded, or each new stream, under its stem. A file must first stay as it is."""

    def __init__(
        self,
        folder: Path,
        keep: int,
        quality: int,
        shelf: Shelf,
        on_fault: Callable[[str], None],
    ) -> None:
        self._folder, self._keep, self._quality, self._shelf, self._on_fault = folder, keep, quality, shelf, on_fault
        self._seen, self._done = self._versions(), dict[str, _Version]()
        self._unread: dict[str, tuple[_Version, float]] = {}
        self._at_start, self._is_lost = self._seen, False

    def poll(self) -> None:
        try:
            before, self._seen, self._is_lost = self._seen, self._versions(), False
        except DmvcError as error:
            if not self._is_lost:
                self._on_fault(str(error))
            self._is_lost = True
            return
        self._done = {name: each for name, each in self._done.items() if name in self._seen}
        self._unread = {name: each for name, each in self._unread.items() if name in self._seen}
        fresh = [name for name, each in self._seen.items() if before.get(name) == each != self._done.get(name)]
        fresh.sort(key=lambda name: (self._seen[name][0], natural(Path(name))))
        for place, name in enumerate(fresh, start=1):
            if (is_behind := place <= len(fresh) - self._keep) and self._at_start.get(name) != self._seen[
                name
            ]:  # what was there at the start is no loss
                self._shelf.skip()
            if is_behind or self._is_finished(self._folder / name):
                self._done[name] = self._seen[name]

    def _is_finished(self, path: Path) -> bool:
        """Serve a file. One that does not read may still be growing, so it gets some time."""
        try:
            self._shelf.add(
                path.stem, path if path.suffix.lower() == _STREAM_SUFFIX else encode(path, quality=self._quality)
            )
            return True
        except (DmvcError, ModuleNotFoundError) as error:
            version, since = self._unread.get(path.name, (None, 0.0))
            if version != self._seen[path.name]:
                self._unread[path.name] = self._seen[path.name], time.monotonic()
            elif time.monotonic() - since > _PATIENCE:
                self._on_fault(f"{error}; it is left out until it changes")
                return True
            return False

    def _versions(self) -> dict[str, _Version]:
        found = {}
        with explained("watch", self._folder), os.scandir(self._folder) as entries:
            for entry in entries:
                if not entry.name.startswith(".") and Path(entry.name).suffix.lower() in {
                    *PICTURE_SUFFIXES,
                    _STREAM_SUFFIX,
                }:
                    with suppress(OSError):  # it may be gone already
                        status = entry.stat()
                        found[entry.name] = status.st_mtime_ns, status.st_size
        return found
