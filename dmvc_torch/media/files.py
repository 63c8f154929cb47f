"""Reading files, and writing several so that all appear whole or none does."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from dmvc_torch.errors import DmvcError


@contextmanager
def explained(action: str, path: Path | str) -> Iterator[None]:
    """Turn an `OSError` into one line: cannot ACTION PATH, and the cause."""
    try:
        yield
    except OSError as error:
        is_address = isinstance(error, FileNotFoundError) and re.match(r"(wss?|https?):/", str(path))
        cause = "only decode takes an address, and only ws:// or wss://" if is_address else error.strerror or error
        raise DmvcError(f"cannot {action} {path}: {cause}") from None


def read_file(path: Path) -> bytes:
    with explained("read", path):
        return path.read_bytes()


def read_text(path: Path) -> str:
    """Read Unicode text. A file in a code page does not say which, so it is refused."""
    data = read_file(path)
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise DmvcError(f"{path} is not a text file") from None
        line = data.count(b"\n", 0, error.start) + 1
        raise DmvcError(f"{path}, line {line}: it is not text in UTF-8 or UTF-16; save it as UTF-8") from None


def is_device(path: Path) -> bool:
    """Tell whether a path is a device or a pipe, such as /dev/null, which a rename would replace."""
    return path.exists() and not path.is_file() and not path.is_dir()


def is_hidden(path: Path, below: Path) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.relative_to(below).parts)


def natural(path: PurePath) -> list[str]:
    """Make a key that sorts im2 before im10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def is_url(source: object) -> bool:
    return isinstance(source, str) and source.lower().startswith(("ws://", "wss://"))


def read_json(path: Path) -> Any:
    """Parse a JSON file. A key that appears twice is refused, since one of its values would be lost."""

    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if duplicates := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
            raise ValueError(f"{duplicates[0]!r} appears twice")
        return dict(pairs)

    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise DmvcError(f"{path} is not valid JSON: {error}") from None
