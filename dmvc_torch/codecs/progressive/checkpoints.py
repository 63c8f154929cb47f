"""Loading, saving and naming priors."""

import copy
import os
from functools import cache
from pathlib import Path

import torch
from torch import nn

from dmvc_torch.codecs.progressive.network import LearnedPrior
from dmvc_torch.codecs.progressive.priors import LaplacianPrior
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.media.files import write_files
from dmvc_torch.streams.checkpoints import checkpoint_bytes, module_hash, read_checkpoint, shipped
from dmvc_torch.streams.stream import Receipt

STEREO, MOTION, LAPLACIAN = "stereo-1", "motion-1", "laplacian"
_KIND = "prior unet-1"


def load_prior(source: str | os.PathLike[str] = STEREO) -> nn.Module:
    """Load a prior of `progressive` as a new module in evaluation mode.

    Args:
        source: A checkpoint file, or one of the names "stereo-1", "motion-1" and "laplacian".

    Returns:
        A `LearnedPrior`, or for "laplacian" a `LaplacianPrior`.

    Raises:
        DmvcError: If the file cannot be read, or is no checkpoint of a prior.

    Example:
        >>> import dmvc_torch
        >>> type(dmvc_torch.load_prior("stereo-1")).__name__
        'LearnedPrior'
    """
    if source == LAPLACIAN:
        return LaplacianPrior()
    path = shipped(f"{source}.pt") if source in (STEREO, MOTION) else Path(source)
    weights = read_checkpoint(path, _KIND)
    with torch.random.fork_rng(devices=[]):  # the initial weights must not use up the caller's random numbers
        prior = LearnedPrior()
    try:
        prior.load_state_dict(weights)
    except RuntimeError:
        raise DmvcError(f"the weights in {path} do not fit the learned prior") from None
    return prior.eval()


def save_prior(prior: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a prior as a checkpoint for `load_prior` and `--prior`.

    Args:
        prior: A `LearnedPrior`.
        path: The file to write.

    Raises:
        DmvcError: If the prior is of another class, or the file cannot be written.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.save_prior(dmvc_torch.LearnedPrior(), "mine.pt")
        >>> prior = dmvc_torch.load_prior("mine.pt")
    """
    if type(prior) is not LearnedPrior:
        raise DmvcError(f"a checkpoint holds no code, so it cannot hold a {type(prior).__name__}; save its state_dict")
    write_files({Path(path): checkpoint_bytes(_KIND, prior.state_dict())})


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
    ready = all(not part.training for part in prior.modules()) and all(
        values.device == torch.empty(0, device=device).device for values in (*prior.parameters(), *prior.buffers())
    )
    return prior if ready else copy.deepcopy(prior).to(device).eval()


def resolve_priors(
    model: str, default: str, given: object, receipt: Receipt | None, device: torch.device
) -> tuple[nn.Module, nn.Module, int]:
    """Choose the prior and check it against the receipt. Returns it, the module that restores, and its hash."""
    prior = as_prior(given, device, default)
    value = module_hash(prior)
    if receipt is not None:
        if receipt.model != model or receipt.prior is None or receipt.settings:
            raise damaged(f"{receipt.model} with its settings is no decoder model of the progressive codec")
        if receipt.prior != value:
            expected, found = (_describe(each, device) for each in (receipt.prior, value))
            named = f" ({given})" if isinstance(given, str | os.PathLike) and given != found else ""
            raise DmvcError(f"the stream was received with the prior {expected}, not with {found}{named}")
    return prior, prior if hasattr(prior, "restore") else shipped_prior(default, device), value


def _describe(value: int, device: torch.device) -> str:
    names = {module_hash(shipped_prior(name, device)): name for name in (STEREO, MOTION)}
    return {**names, module_hash(LaplacianPrior()): LAPLACIAN}.get(value, f"{value:08x}")
