"""Loading, saving and naming the learned parts of `pyramid`."""

import os
import zlib
from functools import cache, partial

import torch
from torch import nn

from dmvc_torch.codecs.pyramid.generations import DEFAULT_GENERATION, GENERATIONS, Configuration
from dmvc_torch.codecs.pyramid.parts import KIND, PARTS, PyramidPrior
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.checkpoints import checkpoint_bytes, load_module, ready_on
from dmvc_torch.streams.hashes import short_form_hash, weights_hash
from dmvc_torch.streams.stream import PRIOR_HASH_BITS, Header, Receipt, is_short_form

# What receipts without a method call the classes of `PARTS`, whatever their names are now.
_SHORT_FORM_NAMES = ("Matcher", "Blender", "Prior", "Restorer", "Motion", "FramePrior", "FrameRestorer")


def load_prior(source: str | os.PathLike[str] = DEFAULT_GENERATION) -> PyramidPrior:
    named = {name: each.weights for name, each in GENERATIONS.items()}
    return load_module(lambda stored: PyramidPrior(generation=Configuration.of(stored)), KIND, source, named)


def prior_bytes(prior: nn.Module) -> bytes | None:
    if not isinstance(prior, PyramidPrior) or not prior.is_plain:
        return None
    return checkpoint_bytes(KIND, prior.state_dict(), prior.configuration.as_dict())


def as_prior(prior: object, device: torch.device, generation: str = DEFAULT_GENERATION) -> PyramidPrior:
    """Return a caller's prior on the device and in evaluation mode. The generation gives the parts that it lacks."""
    if prior is None:
        return _shipped(generation, device)
    if isinstance(prior, str | os.PathLike):
        return load_prior(prior).to(device)
    whole = ready_on(PyramidPrior.around(prior, generation), device)
    for name, part in whole.named_children():
        if (held := [each.isfinite().all() for each in part.parameters()]) and not torch.stack(held).all():
            raise DmvcError(f"the {name} {type(part).__name__} has weights that are NaN or infinite")
    return whole


class SharedPrior:
    """A caller's prior for many streams. It is checked and hashed once, and they all get the same module."""

    def __init__(self, given: object, device: torch.device) -> None:
        self.load = cache(partial(as_prior, given, device))
        self.hash = cache(lambda generation, short: (_short_form_hash if short else prior_hash)(self.load(generation)))


def shared_prior(prior: object, device: torch.device) -> object:
    """Check a caller's prior, and keep what was found."""
    if prior is None or isinstance(prior, SharedPrior):
        return prior
    (shared := SharedPrior(prior, device)).hash(DEFAULT_GENERATION, False)
    return shared


def generation_for(form: str, header: Header) -> str:
    """Name the generation for a stream without a receipt. A budget of paired words was cut for the first."""
    return "pyramid-1" if form == "budgeted" and not header.rateless else DEFAULT_GENERATION


def resolve_prior(
    given: object, receipt: Receipt | None, device: torch.device, default: str = DEFAULT_GENERATION
) -> tuple[PyramidPrior, int]:
    """Choose the prior, and check it against a receipt. Returns it with its hash.

    For the parts that the caller does not give, a replay takes the generation that its receipt names.
    """

    def hashed(generation: str) -> int | None:
        if given is None:
            return GENERATIONS[generation].short_form_hash if short else GENERATIONS[generation].hash
        return shared.hash(generation, short)

    short, shared = is_short_form(receipt), given if isinstance(given, SharedPrior) else SharedPrior(given, device)
    for generation in dict.fromkeys([default, *GENERATIONS]):
        if (value := hashed(generation)) is not None and (receipt is None or receipt.prior == value):
            return shared.load(generation), value
    assert receipt is not None
    names = {each.short_form_hash if short else each.hash: name for name, each in GENERATIONS.items()}
    wanted, found = (names.get(each) or f"{each or 0:06x}" for each in (receipt.prior, hashed(DEFAULT_GENERATION)))
    raise DmvcError(f"the stream was received with the prior {wanted}, not with {found}")


def prior_hash(prior: PyramidPrior) -> int:
    """Hash the weights and the configuration, as a receipt names them."""
    value = weights_hash(*map(prior.get_submodule, PARTS))
    return zlib.crc32(str(prior.configuration.as_dict()).encode(), value) % 2**PRIOR_HASH_BITS


def _short_form_hash(prior: PyramidPrior) -> int:
    names = dict(zip(PARTS.values(), _SHORT_FORM_NAMES, strict=True))
    hashes = (short_form_hash(part, names.get(type(part))) for part in prior.children())
    return zlib.crc32(b"".join(each.to_bytes(4) for each in hashes))


@cache
def _shipped(name: str, device: torch.device) -> PyramidPrior:
    """All decodes share this module, so no caller may get hold of it."""
    with torch.inference_mode(False):
        return load_prior(name).requires_grad_(False).to(device)
