"""Checkpoint files: tensors and plain values only, so that loading one runs no code."""

import copy
import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import read_file

VERSION = 1
_FORMAT = "dmvc-torch checkpoint"

Module = TypeVar("Module", bound=nn.Module)


class OtherKindError(DmvcError):
    """A checkpoint, or the name of shipped weights, is for another architecture."""


def checkpoint_bytes(kind: str, weights: Mapping[str, Tensor]) -> bytes:
    """Serialise weights. kind names the architecture that they fit."""
    file = io.BytesIO()
    tensors = {name: value.detach().cpu().clone() for name, value in weights.items()}
    torch.save({"format": _FORMAT, "version": VERSION, "kind": kind, "weights": tensors}, file)
    return file.getvalue()


def read_checkpoint(path: Path, kind: str) -> dict[str, Tensor]:
    content = read_tensors(path)
    weights, version = content.get("weights"), content.get("version")
    if content.get("format") != _FORMAT or not isinstance(weights, dict) or not isinstance(version, int):
        raise DmvcError(f"{path} is not a dmvc checkpoint")
    if version > VERSION:
        raise DmvcError(f"{path} has checkpoint version {version}, newer than the {VERSION} of this dmvc-torch")
    if content.get("kind") != kind:
        raise OtherKindError(f"{path} is a checkpoint of {content.get('kind')}, not of {kind}")
    if not all(isinstance(value, Tensor) and value.isfinite().all() for value in weights.values()):
        raise DmvcError(f"{path} holds weights that are NaN, infinite or no tensors")
    return weights


def read_tensors(path: Path) -> dict[str, Any]:
    data = read_file(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            intact = archive.testzip() is None  # torch does not look at the archive's checksums
            content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True) if intact else None
    except Exception:  # foreign bytes raise many kinds
        content = None
    if not isinstance(content, dict):
        raise DmvcError(f"{path} is not a dmvc checkpoint, or is damaged")
    return content


def shipped(name: str) -> Path:
    """A checkpoint that comes with the project: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "checkpoints" / name
    return installed if installed.exists() else package.parent / "checkpoints" / name


def load_module(
    build: Callable[[], Module], kind: str, source: str | os.PathLike[str], names: tuple[str, ...]
) -> Module:
    """Build a prior in evaluation mode, with the weights of a checkpoint or of one of these shipped names."""
    path = shipped(f"{source}.pt") if source in names else Path(source)
    if isinstance(source, str) and not path.exists() and (source == "laplacian" or shipped(f"{path.name}.pt").exists()):
        raise OtherKindError(f"the prior {source} is for another codec; this one has {' and '.join(names)}")
    weights = read_checkpoint(path, kind)
    with torch.random.fork_rng(devices=[]):  # the initial weights must not use up the caller's random numbers
        module = build()
    try:
        module.load_state_dict(weights)
    except RuntimeError:
        raise DmvcError(f"the weights in {path} do not fit the learned prior") from None
    return module.eval()


def ready_on(module: Module, device: torch.device) -> Module:
    """Return a caller's module on the device and in evaluation mode, as a copy if it has to change."""
    ready = all(not part.training for part in module.modules()) and all(
        values.device == torch.empty(0, device=device).device for values in (*module.parameters(), *module.buffers())
    )
    return module if ready else copy.deepcopy(module).to(device).eval()


def module_hash(module: nn.Module) -> int:
    """Hash a module's class name, plain attributes and weights. It is no cryptographic signature."""
    settings = {
        name: value
        for name, value in sorted(vars(module).items())
        if isinstance(value, int | float | str) and name != "training" and not name.startswith("_")
    }
    value = zlib.crc32(f"{type(module).__name__} {settings}".encode())
    weights = {name: each for name, each in sorted(module.state_dict().items()) if isinstance(each, Tensor)}
    if weights:  # in one piece, since a device is waited for each time
        flat = [each.float().flatten() for each in weights.values()]
        together = torch.cat([each.to(flat[0].device) for each in flat]).cpu().split([len(each) for each in flat])
        for name, own in zip(weights, together, strict=True):
            value = zlib.crc32(name.encode() + own.numpy().astype("<f4").tobytes(), value)
    return value
