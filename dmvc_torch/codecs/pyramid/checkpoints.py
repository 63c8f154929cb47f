"""Loading, saving and naming the learned parts of `pyramid`."""

import os
from functools import cache

import torch
from torch import nn

from dmvc_torch.codecs.pyramid import MODEL
from dmvc_torch.codecs.pyramid.model import PyramidPrior
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.checkpoints import checkpoint_bytes, load_module, module_hash, ready_on

_KIND = "prior pyramid-1"


def load_prior(source: str | os.PathLike[str] = MODEL) -> PyramidPrior:
    return load_module(PyramidPrior, _KIND, source, (MODEL,))


def prior_bytes(prior: nn.Module) -> bytes | None:
    return checkpoint_bytes(_KIND, prior.state_dict()) if type(prior) is PyramidPrior else None


def as_prior(prior: object, device: torch.device) -> PyramidPrior:
    """Return a caller's prior, or for None the shipped one, on the device and in evaluation mode."""
    if prior is None:
        return _shipped(device)[0]
    if isinstance(prior, str | os.PathLike):
        return load_prior(prior).to(device)
    if not isinstance(prior, PyramidPrior):
        raise DmvcError(
            f"a prior of pyramid is a PyramidPrior, a checkpoint file or a name, not a {type(prior).__name__}"
        )
    return ready_on(prior, device)


def resolve_prior(given: object, expected: int | None, device: torch.device) -> tuple[PyramidPrior, int]:
    """Choose the prior, and check it against the hash that a receipt holds. Returns it with its hash."""
    prior, value = _shipped(device) if given is None else (own := as_prior(given, device), module_hash(own))
    if expected is not None and expected != value:
        names = [MODEL if each == _shipped(device)[1] else f"{each:08x}" for each in (expected, value)]
        raise DmvcError(f"the stream was received with the prior {names[0]}, not with {names[1]}")
    return prior, value


@cache
def _shipped(device: torch.device) -> tuple[PyramidPrior, int]:
    """All decodes share this module, so no caller may get hold of it."""
    with torch.inference_mode(False):
        prior = load_prior().requires_grad_(False)
        value = module_hash(prior)
        return prior.to(device), value
