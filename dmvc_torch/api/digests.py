"""Digests of what a result depends on, so that it is reused only when all of that is the same."""

import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dmvc_torch.codecs.table import files_among
from dmvc_torch.media.files import explained
from dmvc_torch.media.names import InputName

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("torch", "numpy", "pillow", "av")


def digest(*things: object) -> str:
    """Hash values, and collections of them. A `Path` counts by its content, and a pipe is never the same."""
    found = hashlib.blake2b(digest_size=16)
    for thing in things:
        for part in _parts(thing):
            found.update(len(part).to_bytes(8) + part)
    return found.hexdigest()


def of_inputs(*names: str) -> str:
    """Hash what these names of pictures or clips read."""
    parsed = map(InputName.of, names)
    return digest(
        [(each.path.suffix, each.side, each.bits, each.pixel_format, sorted(each.files())) for each in parsed]
    )


def of_options(options: Mapping[str, Any]) -> str:
    """Hash a codec's options, with the files and the code behind them, and this release."""
    given = {name: each for name, each in options.items() if each is not None and each is not False}
    if isinstance(given.get("calibration"), str | os.PathLike):
        from dmvc_torch.media.calibration.readers import read_cameras

        given["calibration"] = [vars(each) for each in read_cameras(Path(given["calibration"]))]
    named = [os.fspath(each) for each in files_among(given) if isinstance(each, str | os.PathLike)]
    return digest(_release(), given, of_inputs(*(each for each in named if InputName.of(each).path.exists())))


@cache
def _release() -> str:
    versions = []
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    return digest(versions, sorted(_PACKAGE.rglob("*.py")))


def _parts(thing: Any) -> Iterator[bytes]:
    torch = sys.modules.get("torch")
    if isinstance(thing, bytes):
        yield hashlib.blake2b(thing).digest()
    elif isinstance(thing, Path):
        yield from _content(thing)
    elif isinstance(thing, Mapping):
        yield from _parts(sorted(thing.items(), key=lambda item: str(item[0])))
    elif isinstance(thing, list | tuple):
        yield b"%d items" % len(thing)
        yield from (part for each in thing for part in _parts(each))
    elif isinstance(thing, np.ndarray):
        yield from _parts((thing.shape, thing.tobytes()))
    elif torch is not None and isinstance(thing, torch.Tensor):
        yield from _parts(thing.detach().cpu().double().numpy())
    elif torch is not None and isinstance(thing, torch.nn.Module):
        yield from _parts([thing.state_dict(), [_plain(vars(each)) for each in thing.modules()], _code_of(thing)])
    else:
        yield repr(thing).encode(errors="backslashreplace")


def _content(path: Path) -> Iterator[bytes]:
    with explained("read", path):
        if path.is_dir():
            yield from _parts([(each.name, each) for each in sorted(path.iterdir()) if each.is_file()])
        elif path.is_file():
            with path.open("rb") as file:
                yield hashlib.file_digest(file, "blake2b").digest()
        else:
            yield os.urandom(8)


def _code_of(module: Any) -> list[object]:
    """List the sources and the constants that a user's module may run: those beside its own, and all not installed."""
    classes = {kind for each in module.modules() for kind in type(each).__mro__}
    homes = {kind.__module__ for kind in classes if kind.__module__.partition(".")[0] not in ("torch", _PACKAGE.name)}
    own = [sys.modules[name] for name in sorted(homes) if getattr(sys.modules.get(name), "__file__", None)]
    files = {each for home in own for each in Path(str(home.__file__)).resolve().parent.glob("*.py")}
    installed = [Path(each).resolve() for each in (sys.prefix, sys.base_prefix, _PACKAGE)]
    for loaded in filter(inspect.ismodule, list(sys.modules.values())):
        path = Path(vars(loaded).get("__file__") or "").resolve()
        if path.suffix == ".py" and path.is_file() and not any(map(path.is_relative_to, installed)):
            files.add(path)
    return [sorted(files), [_plain(vars(each)) for each in own]]


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the numbers, texts and arrays among attributes, such as settings that were read from a file."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple | dict):
            return all(map(is_plain, value.values() if isinstance(value, dict) else value))
        return isinstance(value, int | float | str | np.ndarray | sys.modules["torch"].Tensor)

    return {name: each for name, each in values.items() if not name.startswith("__") and is_plain(each)}
