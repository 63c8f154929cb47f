"""Writing several files so that all appear whole, or none does."""

import fnmatch
import os
import shutil
import sys
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import gettempdir
from typing import IO, Self

from dmvc_torch.media.files import explained, is_device

_SCRATCH = f".dmvc-{'[0-9a-f]' * 16}.part"
_OTHER_HOSTS_SECONDS = 86_400  # on some shared file systems, a lock holds only on its own machine


class Staging:
    """Gives out temporary names, and puts what they name in place when its `with` block ends without an error."""

    def __init__(self) -> None:
        self._stack, self._folders, self._staged = ExitStack(), dict[Path, Path](), dict[Path, Path]()

    def add(self, path: Path) -> Path:
        """Return a new name to write an output under. It takes the place of any earlier one for that output."""
        beside = Path(gettempdir()) if is_device(path) else Path(os.path.realpath(path)).parent
        if beside not in self._folders:
            with explained("write", path):
                self._folders[beside] = self._stack.enter_context(scratch(beside))
        self._staged[path] = self._folders[beside] / os.urandom(8).hex()
        return self._staged[path]

    def write(self, contents: Mapping[Path, bytes]) -> None:
        for path, data in contents.items():
            with explained("write", path):
                self.add(path).write_bytes(data)

    def content(self, path: Path) -> Path:
        """Tell where an output's new content is now."""
        return self._staged.get(path, path)

    def drop(self, path: Path) -> None:
        self._staged.pop(path, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if error is None:
                self._commit()

    def _commit(self) -> None:
        for path, temporary in self._staged.items():
            with explained("write", path):
                _finish(temporary, path)
        # What is said about a file is added after it, and is put in place before it, so that no kill leaves it out.
        files = [path for path in reversed(self._staged) if not is_device(path)]
        with ExitStack() as undo:
            for path in files:
                temporary, target = self._staged[path], Path(os.path.realpath(path))
                with explained("write", path):
                    if target.is_dir():  # Windows replaces no folder, not even an empty one
                        target.rmdir()
                        undo.callback(target.mkdir)
                    elif path != files[-1] and target.exists():
                        undo.callback(target.replace(temporary.with_suffix(".old")).replace, target)
                    temporary.replace(target)
                    if path != files[-1]:
                        undo.callback(target.replace, temporary)
            undo.pop_all()


def write_files(contents: Mapping[Path, bytes]) -> None:
    with Staging() as staging:
        staging.write(contents)


@contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """Make a hidden folder for this process, and remove those that killed processes have left there."""
    with suppress(PermissionError):  # such as a drop box, which cannot be listed
        for name in fnmatch.filter(os.listdir(beside), _SCRATCH):  # noqa: PTH208, since it is three times as fast
            with suppress(OSError):
                _remove_if_abandoned(beside / name)
    while True:
        (folder := beside / f".dmvc-{_host()}{os.urandom(6).hex()}.part").mkdir()
        try:
            # Another process may take the folder for abandoned, until it is locked.
            with suppress(_Swept), _held(folder):
                yield folder
                return
        finally:
            shutil.rmtree(folder, ignore_errors=True)


class _Swept(Exception):
    """Another process has removed a new folder."""


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            file = stack.enter_context((folder / "lock").open("xb"))
            with suppress(OSError):  # where a file system has no locks, nothing is swept either
                _lock(file, wait=True)
            (folder / "lock").stat()
        except (FileNotFoundError, FileExistsError):
            raise _Swept from None
        yield


def _remove_if_abandoned(path: Path) -> None:
    """Raises `OSError` if the folder's owner lives. The system ends its lock however the owner ends."""
    if not path.is_dir():
        return path.unlink()
    if not path.name.startswith(f".dmvc-{_host()}") and time.time() - path.stat().st_mtime < _OTHER_HOSTS_SECONDS:
        return
    with (path / "lock").open("ab") as file:
        _lock(file, wait=False)
        if sys.platform == "win32":  # where an open file cannot be removed, and that serves as the lock
            file.close()
        (path / "lock").unlink()
        shutil.rmtree(path)


def _host() -> str:
    name = os.environ.get("COMPUTERNAME", "") if sys.platform == "win32" else os.uname().nodename
    return f"{zlib.crc32(os.fsencode(name)) % 2**16:04x}"


def _lock(file: IO[bytes], wait: bool) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))


def _finish(temporary: Path, path: Path) -> None:
    if temporary.is_dir():
        return
    with temporary.open("r+b") as file:
        if is_device(path):
            with path.open("wb") as device:
                shutil.copyfileobj(file, device)
            return
        os.fsync(file.fileno())
    if path.exists():
        shutil.copymode(path, temporary)
