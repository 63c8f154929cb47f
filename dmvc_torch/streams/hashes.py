"""The hashes by which a receipt names its prior. They catch a mix-up, and are no cryptographic signatures."""

import zlib

import torch
from torch import Tensor, nn

from dmvc_torch.streams.stream import PRIOR_HASH_BITS


def weights_hash(*modules: nn.Module) -> int:
    """Hash modules by their numbers: their weights and plain attributes, whatever those are called.

    So renaming a class or a layer orphans no stream. Only a module without weights is known by its class's name.
    """
    value = 0
    for module in modules:
        weights = _weights(module)
        settings = sorted(map(repr, _settings(module).values())) + [type(module).__name__] * (not weights)
        value = zlib.crc32(f"{sorted(map(zlib.crc32, weights.values()))} {settings}".encode(), value)
    return value % 2**PRIOR_HASH_BITS


def short_form_hash(module: nn.Module, class_name: str | None = None) -> int:
    """Hash a module as receipts without a method do: with the names of its class, its attributes and its weights."""
    value = zlib.crc32(f"{class_name or type(module).__name__} {_settings(module)}".encode())
    for name, data in _weights(module).items():
        value = zlib.crc32(name.encode() + data, value)
    return value


def _settings(module: nn.Module) -> dict[str, object]:
    return {
        name: value
        for name, value in sorted(vars(module).items())
        if isinstance(value, int | float | str) and name != "training" and not name.startswith("_")
    }


def _weights(module: nn.Module) -> dict[str, bytes]:
    """Read the weights in one piece, since a device is waited for each time."""
    found = sorted(module.state_dict().items())
    if not (flat := {name: each.float().flatten() for name, each in found if isinstance(each, Tensor)}):
        return {}
    device = next(iter(flat.values())).device
    together = torch.cat([each.to(device) for each in flat.values()]).cpu().split([*map(len, flat.values())])
    return {name: each.numpy().astype("<f4").tobytes() for name, each in zip(flat, together, strict=True)}
