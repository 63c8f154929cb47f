"""Which stream an output was decoded from, and with what. That guards the files whose names the user did not choose.

The record is an extended attribute of the file or, where a file system has none, a hidden file beside it.
"""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmvc_torch.api.digests import digest
from dmvc_torch.api.sources import Source
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import explained, is_device
from dmvc_torch.media.staging import Staging
from dmvc_torch.streams.clip_container import holds_clip

_ATTRIBUTE, _FOLDER = "user.dmvc.origin", ".dmvc-origins"


@dataclass(frozen=True)
class Origin:
    """What an output is made from."""

    streams: frozenset[str]  # identities. A rig's received stream depends on those of all cameras
    inputs: str = ""  # a digest of all else; empty if the output is never taken for finished


def identity(source: Source) -> str:
    """Name a stream by its content. A picture's buffer and its received streams have one name."""
    if holds_clip(source.content):
        return digest(source.content)
    header = source.picture(salvage=True).header
    return digest(header.codec.name, header.shape, header.quality, header.index_check, repr(header.tags))


def foreign(outputs: Mapping[Path, Origin]) -> Path | None:
    """Find a file that exists, and that is not as it was written from these streams or some of them."""
    for path, origin in outputs.items():
        if path.exists() and not is_device(path) and (path.is_file() or any(path.iterdir())):
            record = _record(path)
            if not origin.streams.issuperset(record.get("streams", [None])) or digest(path) not in record["contents"]:
                return path
    return None


def require_own(outputs: Mapping[Path, Origin], made: str = "decoded from the same stream(s)") -> None:
    if (path := foreign(outputs)) is not None:
        raise DmvcError(f"{path} exists, and was not {made}; --overwrite replaces it")


def is_finished(outputs: Mapping[Path, Origin]) -> bool:
    """Tell whether all files are there as they were written, from just these streams and inputs."""
    return bool(outputs) and all(
        (record := _record(path)).get("inputs") == origin.inputs != ""
        and origin.streams == set(record["streams"])
        and record["contents"][0] == digest(path)
        for path, origin in outputs.items()
    )


def are_recorded(paths: Iterable[Path]) -> bool:
    return any(map(_record, paths))


def record(staging: Staging, outputs: Mapping[Path, Origin], surely: bool = True) -> None:
    """Note the origins of files that are written and closed. surely: even if that takes a hidden file."""
    for path, origin in outputs.items():
        if is_device(path) or not (new := staging.content(path)).exists():
            continue
        fields: dict[str, Any] = {"streams": sorted(origin.streams), "inputs": origin.inputs, "contents": [digest(new)]}
        with suppress(OSError, AttributeError):
            os.setxattr(new, _ATTRIBUTE, json.dumps(fields).encode())
            continue
        if not surely:
            continue
        if foreign({path: origin}) is None:  # a kill may come between the record and the file
            fields["contents"] += _record(path).get("contents", [])[:1]
        with explained("write", path):
            _beside(path).parent.mkdir(exist_ok=True)
        staging.write({_beside(path): json.dumps(fields).encode()})


def _record(path: Path) -> dict[str, Any]:
    for read in (lambda: os.getxattr(path, _ATTRIBUTE), _beside(path).read_bytes) if path.exists() else ():
        with suppress(OSError, AttributeError, ValueError, KeyError, TypeError):
            fields = json.loads(read())
            return {name: fields[name] for name in ("streams", "inputs", "contents")}
    return {}


def _beside(path: Path) -> Path:
    return path.parent / _FOLDER / digest(path.name)
