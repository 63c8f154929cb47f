"""Reading files, and writing several so that all appear whole or none does."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dmvc_torch.errors import DmvcError


@contextmanager
def _explained(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DmvcError(f"cannot {action} {path}: {error.strerror or error}") from None


def read_file(path: Path) -> bytes:
    with _explained("read", path):
        return path.read_bytes()


def require_writable(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Fail before the work is done, if an output cannot be written or would replace an input or another output."""
    taken = {os.path.realpath(path): "an input" for path in inputs}
    for path in outputs:
        with _explained("write", path):
            if path.is_dir():
                raise OSError("it is a folder")
            if _is_device(path):
                continue
            if role := taken.get(os.path.realpath(path)):
                raise OSError(f"it is also {role}")
            if path.exists() and not os.access(path, os.W_OK):
                raise OSError("it is read-only")
            taken[os.path.realpath(path)] = "another output"
            probe = _beside(path)
            probe.touch()
            probe.unlink()


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write every file under a temporary name, and rename them once all are on the disk."""
    staged: dict[Path, Path] = {}
    try:
        for path, data in contents.items():
            with _explained("write", path):
                if _is_device(path):
                    path.write_bytes(data)
                    continue
                staged[path] = _beside(path)
                with staged[path].open("xb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                if path.exists():
                    shutil.copymode(path, staged[path])
        for path, temporary in staged.items():
            with _explained("write", path):
                temporary.replace(os.path.realpath(path))
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _is_device(path: Path) -> bool:
    """Such as /dev/null or a pipe, which a rename would replace."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _beside(path: Path) -> Path:
    return Path(os.path.realpath(path)).with_name(f".dmvc-{secrets.token_hex(8)}.part")
