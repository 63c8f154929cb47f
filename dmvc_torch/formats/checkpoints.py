"""Checkpoint files: tensors and plain values only, so that loading one runs no code."""

import io
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.files import read_file

VERSION = 1
_FORMAT = "dmvc-torch checkpoint"


def checkpoint_bytes(kind: str, weights: Mapping[str, Tensor]) -> bytes:
    """kind names the architecture that the weights fit."""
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
        raise DmvcError(f"{path} is a checkpoint of {content.get('kind')}, not of {kind}")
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
