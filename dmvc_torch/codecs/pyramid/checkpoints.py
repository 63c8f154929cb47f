"""Loading, saving and naming the learned parts of `pyramid`."""

import os
import zlib
from functools import cache, partial

import torch
from torch import nn

from dmvc_torch.codecs.pyramid import MODEL
from dmvc_torch.codecs.pyramid.parts import KIND, PyramidPrior
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.checkpoints import checkpoint_bytes, load_module, module_hash, ready_on

new_prior = partial(PyramidPrior, pretrained=False)


def load_prior(source: str | os.PathLike[str] = MODEL) -> PyramidPrior:
    return load_module(new_prior, KIND, source, (MODEL,))


def prior_bytes(prior: nn.Module) -> bytes | None:
    return checkpoint_bytes(KIND, prior.state_dict()) if isinstance(prior, PyramidPrior) and prior.is_plain else None


def as_prior(prior: object, device: torch.device) -> PyramidPrior:
    """Return a caller's prior, or for None the shipped one, on the device and in evaluation mode."""
    if prior is None:
        return _shipped(device)[0]
    if isinstance(prior, str | os.PathLike):
        return load_prior(prior).to(device)
    whole = ready_on(PyramidPrior.around(prior), device)
    for name, part in whole.named_children():
        if (held := [each.isfinite().all() for each in part.parameters()]) and not torch.stack(held).all():
            raise DmvcError(f"the {name} {type(part).__name__} has weights that are NaN or infinite")
    return whole


def resolve_prior(given: object, expected: int | None, device: torch.device) -> tuple[PyramidPrior, int]:
    """Choose the prior, and check it against the hash that a receipt holds. Returns it with its hash."""
    prior, value = _shipped(device) if given is None else (own := as_prior(given, device), _hash(own))
    if expected is not None and expected != value:
        names = [MODEL if each == _shipped(device)[1] else f"{each:08x}" for each in (expected, value)]
        raise DmvcError(f"the stream was received with the prior {names[0]}, not with {names[1]}")
    return prior, value


def _hash(prior: PyramidPrior) -> int:
    """Hash each part with its class, since one may have no weights."""
    return zlib.crc32(b"".join(module_hash(part).to_bytes(4) for part in prior.children()))


@cache
def _shipped(device: torch.device) -> tuple[PyramidPrior, int]:
    """All decodes share this module, so no caller may get hold of it."""
    with torch.inference_mode(False):
        prior = load_prior().requires_grad_(False)
        value = _hash(prior)
        return prior.to(device), value
