"""Loading, saving and naming priors."""

import os
from collections.abc import Callable
from functools import cache

import torch
from torch import nn

from dmvc_torch.codecs.progressive.network import LearnedPrior
from dmvc_torch.codecs.progressive.priors import LaplacianPrior
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.streams.checkpoints import checkpoint_bytes, load_module, ready_on
from dmvc_torch.streams.hashes import short_form_hash, weights_hash
from dmvc_torch.streams.stream import Receipt, is_short_form

STEREO, MOTION, LAPLACIAN = "stereo-1", "motion-1", "laplacian"
_KIND = "prior unet-1"


def load_prior(source: str | os.PathLike[str] = STEREO) -> nn.Module:
    """Load a checkpoint or a named prior as a new module in evaluation mode."""
    if source == LAPLACIAN:
        return LaplacianPrior()
    return load_module(lambda _: LearnedPrior(), _KIND, source, {name: f"{name}.pt" for name in (STEREO, MOTION)})


def prior_bytes(prior: nn.Module) -> bytes | None:
    return checkpoint_bytes(_KIND, prior.state_dict()) if type(prior) is LearnedPrior else None


@cache
def shipped_prior(name: str, device: torch.device) -> LearnedPrior:
    """Load a shipped prior once for each device. All decodes share it, so no caller may get hold of it."""
    with torch.inference_mode(False):
        prior = load_prior(name).to(device).requires_grad_(False)
    assert isinstance(prior, LearnedPrior)
    return prior


def as_prior(prior: object, device: torch.device, default: str = STEREO) -> nn.Module:
    """Return a caller's prior on the device and in evaluation mode, as a copy if it has to change."""
    if prior is None:
        return shipped_prior(default, device)
    if isinstance(prior, str | os.PathLike):
        return load_prior(prior).to(device)
    if not isinstance(prior, nn.Module):
        raise DmvcError(f"a prior is a torch.nn.Module, a checkpoint file or a name, not a {type(prior).__name__}")
    if (codec := getattr(prior, "dmvc_codec", "progressive")) != "progressive":
        raise DmvcError(f"a {type(prior).__name__} is a prior of the {codec} codec, not of progressive")
    return ready_on(prior, device)


def resolve_priors(
    model: str, default: str, given: object, receipt: Receipt | None, device: torch.device
) -> tuple[nn.Module, nn.Module, int]:
    """Choose the prior and check it against the receipt. Returns it, the module that restores, and its hash."""
    prior, hash_of = as_prior(given, device, default), short_form_hash if is_short_form(receipt) else weights_hash
    value = hash_of(prior)
    if receipt is not None:
        if receipt.model != model or receipt.prior is None or receipt.settings:
            raise damaged(f"{receipt.model} with its settings is no decoder model of the progressive codec")
        if receipt.prior != value:
            expected, found = (_describe(each, hash_of, device) for each in (receipt.prior, value))
            named = f" ({given})" if isinstance(given, str | os.PathLike) and given != found else ""
            raise DmvcError(f"the stream was received with the prior {expected}, not with {found}{named}")
    return prior, prior if hasattr(prior, "restore") else shipped_prior(default, device), value


def _describe(value: int, hash_of: Callable[[nn.Module], int], device: torch.device) -> str:
    names = {hash_of(shipped_prior(name, device)): name for name in (STEREO, MOTION)}
    return {**names, hash_of(LaplacianPrior()): LAPLACIAN}.get(value, f"{value:06x}")
