"""Checkpoint files: tensors and plain values only, so that loading one runs no code."""

import copy
import io
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import read_file

VERSION = 2
_FORMAT, _OWN = "dmvc-torch checkpoint", "module "  # the second begins the kind of a caller's class

Module = TypeVar("Module", bound=nn.Module)


class OtherKindError(DmvcError):
    """A checkpoint, or the name of shipped weights, is for another architecture."""


def checkpoint_bytes(kind: str, weights: Mapping[str, Tensor], configuration: Mapping[str, Any] | None = None) -> bytes:
    """Serialise weights. kind names the architecture that they fit, and configuration gives its sizes."""
    tensors = {name: value.detach().cpu().clone() for name, value in weights.items()}
    content = {"format": _FORMAT, "version": 1, "kind": kind, "weights": tensors}
    torch.save(
        content | ({"version": 2, "configuration": configuration} if configuration else {}), file := io.BytesIO()
    )
    return file.getvalue()


def module_bytes(module: nn.Module) -> bytes:
    """Serialise the weights of a caller's module. Its name is there only for messages."""
    weights = module.state_dict()
    if odd := next((name for name, value in weights.items() if not isinstance(value, Tensor)), None):
        raise DmvcError(f"a checkpoint holds only tensors, and {odd} of {type(module).__name__} is none")
    return checkpoint_bytes(_OWN + type(module).__name__, weights)


def load_weights(module: Module, source: str | os.PathLike[str]) -> Module:
    """Fill a caller's module from any checkpoint or saved `state_dict`. If they do not fit, it is left as it was."""
    path = Path(source)
    path = shipped(f"{source}.pt") if not path.exists() and shipped(f"{path.name}.pt").exists() else path
    content = read_tensors(path)
    weights = _finite(content if "format" not in content else _weights_of(content, path), path)
    for name, part in list(module.named_modules()):
        if hasattr(part, "fit_to"):  # it holds shipped networks, which may have been those of another generation
            part.fit_to(weights, name + "." * bool(name))
    own = module.state_dict()
    for name in (*own, *weights):
        have, want = (f"{list(each[name].shape)}" if name in each else "absent" for each in (weights, own))
        if have != want:
            cause = f"{name} is {have} there, and {want} in the module"
            raise DmvcError(f"the weights in {path} do not fit {type(module).__name__}: {cause}")
    module.load_state_dict(weights)
    return module.eval()


def read_checkpoint(path: Path, *kinds: str) -> dict[str, Tensor]:
    return read_configured(path, *kinds)[0]


def read_configured(path: Path, *kinds: str) -> tuple[dict[str, Tensor], Any]:
    """Read a checkpoint's weights and its configuration."""
    content = read_tensors(path)
    return _finite(_weights_of(content, path, *kinds), path), content.get("configuration", {})


def _weights_of(content: dict[str, Any], path: Path, *kinds: str) -> dict[str, Any]:
    weights, version = content.get("weights"), content.get("version")
    if content.get("format") != _FORMAT or not isinstance(weights, dict) or not isinstance(version, int):
        raise DmvcError(f"{path} is not a dmvc checkpoint")
    if version > VERSION:
        raise DmvcError(f"{path} has checkpoint version {version}, newer than the {VERSION} of this dmvc-torch")
    if kinds and (found := str(content.get("kind"))) not in kinds:
        if found.startswith(_OWN):
            name = found.removeprefix(_OWN)
            raise DmvcError(f"{path} holds the weights of a {name}, and no code; give --prior FILE.py:{name} --weights")
        raise OtherKindError(f"{path} is a checkpoint of {found}, not of {kinds[0]}")
    return weights


def _finite(weights: dict[str, Any], path: Path) -> dict[str, Tensor]:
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
    build: Callable[[Any], Module], kind: str, source: str | os.PathLike[str], named: Mapping[str, str]
) -> Module:
    """Build a prior from its configuration, in evaluation mode. source: a checkpoint, or a name of a shipped one."""
    path = shipped(named[source]) if isinstance(source, str) and source in named else Path(source)
    if isinstance(source, str) and not path.exists() and (source == "laplacian" or shipped(f"{path.name}.pt").exists()):
        raise OtherKindError(f"the prior {source} is for another codec; this one has {' and '.join(named)}")
    weights, configuration = read_configured(path, kind)
    try:
        with torch.random.fork_rng(devices=[]):  # the initial weights must not use up the caller's random numbers
            module = build(configuration)
        module.load_state_dict(weights)
    except DmvcError as error:
        raise DmvcError(f"{path}: {error}") from None
    except RuntimeError:
        raise DmvcError(f"the weights in {path} do not fit the learned prior") from None
    return module.eval()


def ready_on(module: Module, device: torch.device) -> Module:
    """Return a caller's module on the device and in evaluation mode, as a copy if it has to change."""
    ready = all(not part.training for part in module.modules()) and all(
        values.device == torch.empty(0, device=device).device for values in (*module.parameters(), *module.buffers())
    )
    if ready:
        return module
    # A module may keep results of its last call, as RAFT does, and torch copies no tensor that has a history.
    held = (each if isinstance(each, list) else [each] for part in module.modules() for each in vars(part).values())
    plain = {id(each): each.detach() for own in held for each in own if isinstance(each, Tensor) and not each.is_leaf}
    return copy.deepcopy(module, plain).to(device).eval()
