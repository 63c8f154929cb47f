"""What an output may replace. All is checked before the work is done."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dmvc_torch.media.files import explained, is_device
from dmvc_torch.media.staging import scratch

_START = 2**10  # bytes that hold a signature
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|[. ]$|^\.')
_DEVICES = re.compile(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)")  # of Windows, in any folder


@dataclass(frozen=True)
class Kind:
    """A kind of output whose name may be anything, and which could so land on a file of another kind."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern for the beginning of such a file, as we write it

    @property
    def unasked(self) -> "Kind":
        """The same under a name that the user did not choose, whose suffix therefore proves nothing."""
        return replace(self, suffixes=())

    def is_ours(self, path: Path) -> bool:
        with path.open("rb") as file:
            return re.match(self.signature, file.read(_START), re.DOTALL) is not None


STREAM = Kind("dmvc stream", (".dmvc",), rb"DMVC")
EXCHANGED = Kind("request or reply", (), rb"DMVC\x06")
CHECKPOINT = Kind("checkpoint", (".pt", ".pth", ".ckpt", ".state"), rb"PK\x03\x04.{26}\w+/data\.pkl")
RESULTS = Kind("result of evaluate", (".json",), rb'\{\s*"name": "dmvc ')
TABLE = Kind("table", (".csv",), rb"file,x,y,z,yaw,pitch,roll,scene\n|codec,setting,|[\w,]*\bstep\b")
PLOT = Kind("plot", (".png", ".svg", ".pdf"), rb".*Matplotlib|%PDF")


def require_writable(
    outputs: Iterable[Path | tuple[Path | None, Kind] | None],
    inputs: Iterable[Path] = (),
    folders: Collection[Path] = (),
) -> None:
    """Refuse an output that cannot be written, or would replace an input, another output, or a file of another kind.

    outputs: with their kinds, unless their suffixes fix those. inputs: files and folders.
    folders: the outputs that become folders. Each must be new or empty.
    """
    inputs = list(inputs)
    taken = {os.path.realpath(path): "an input" for path in inputs}
    for path, kind in (each if isinstance(each, tuple) else (each, None) for each in outputs):
        if path is None:
            continue
        with explained("write", path):
            if path in folders and path.exists() and (not path.is_dir() or any(path.iterdir())):
                raise OSError("frames need a new or an empty folder")
            if path.is_dir() and path not in folders:
                raise OSError("it is a folder")
            if any(Path(os.path.realpath(each)) in Path(os.path.realpath(path)).parents for each in folders):
                raise OSError("it is inside the folder of frames")
            if is_device(path):
                continue
            if role := taken.get(os.path.realpath(path)):
                raise OSError(f"it is also {role}")
            if path.is_file():
                _require_replaceable(path, kind, inputs)
            taken[os.path.realpath(path)] = "another output"
            with scratch(Path(os.path.realpath(path)).parent):
                pass


def _require_replaceable(path: Path, kind: Kind | None, inputs: list[Path]) -> None:
    if not os.access(path, os.W_OK):
        raise OSError("it is read-only")
    if any(each.is_file() and each.samefile(path) for each in inputs):  # as where names ignore their case
        raise OSError("it is also an input")
    if not path.stat().st_size or (kind is not None and kind.is_ours(path)):
        return
    if folder := next((each for each in inputs if each.is_dir() and _holds(each, path)), None):
        raise OSError(f"it is in the input {folder}")
    if kind is not None and path.suffix.lower() not in kind.suffixes and not kind.is_ours(path):
        raise OSError(f"it exists, and is no {kind.name}")


def _holds(folder: Path, path: Path) -> bool:
    """Tell whether a file is in a folder, also by way of a link."""
    parents = (*Path(os.path.abspath(path)).parents, *Path(os.path.realpath(path)).parents)  # noqa: PTH100
    linked = (Path(os.path.realpath(each)) for each in folder.rglob("*") if each.is_symlink())
    return any(map(folder.samefile, parents)) or any(each in parents or each == path.resolve() for each in linked)


@contextmanager
def folders_for(paths: Iterable[Path]) -> Iterator[None]:
    """Make the folders of these files. New ones that stay empty are removed at the end."""
    new = sorted({folder for path in paths for folder in path.absolute().parents if not folder.exists()})
    try:
        for folder in new:
            with explained("make the folder", folder):
                folder.mkdir(exist_ok=True)
        yield
    finally:
        for folder in reversed(new):
            with suppress(OSError):
                folder.rmdir()


def portable_name(name: str) -> str:
    """Turn a name from elsewhere into that of a visible file in this very folder, on any system."""
    return _DEVICES.sub(r"\1-", _FORBIDDEN.sub("-", name)) or "-"
