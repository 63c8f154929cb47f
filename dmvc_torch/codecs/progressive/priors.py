"""Loading, saving and naming priors."""

import copy
import os
import zlib
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.checkpoints import checkpoint_bytes, read_checkpoint, shipped
from dmvc_torch.formats.files import write_files
from dmvc_torch.sideinfo.network import LearnedPrior
from dmvc_torch.sideinfo.priors import LaplacianPrior

Prior = nn.Module | str | os.PathLike[str]

STEREO, MOTION, LAPLACIAN = "stereo-1", "motion-1", "laplacian"
_KIND = "prior unet-1"


def load_prior(source: str | os.PathLike[str] = STEREO) -> nn.Module:
    """A new module, from a checkpoint file or by name: "stereo-1", the default, "motion-1" or "laplacian"."""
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
    """Write a `LearnedPrior` as a checkpoint for `load_prior` and `--prior`."""
    if type(prior) is not LearnedPrior:
        raise DmvcError(f"a checkpoint holds no code, so it cannot hold a {type(prior).__name__}; save its state_dict")
    write_files({Path(path): checkpoint_bytes(_KIND, prior.state_dict())})


@cache
def shipped_prior(name: str, device: torch.device) -> LearnedPrior:
    """Shared between decodes, and never handed out."""
    with torch.inference_mode(False):
        prior = load_prior(name).to(device).requires_grad_(False)
    assert isinstance(prior, LearnedPrior)
    return prior


def as_prior(prior: object, device: torch.device, default: str = STEREO) -> nn.Module:
    """On the device and in evaluation mode. A caller's module is left as it is."""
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


def prior_hash(prior: nn.Module) -> int:
    """Of the class's name, its own plain settings, and its weights. It tells priors apart, and is no signature."""
    settings = {
        name: value
        for name, value in sorted(vars(prior).items())
        if isinstance(value, int | float | str) and name != "training" and not name.startswith("_")
    }
    value = zlib.crc32(f"{type(prior).__name__} {settings}".encode())
    weights = {name: each for name, each in sorted(prior.state_dict().items()) if isinstance(each, Tensor)}
    if weights:  # in one piece, since a device is waited for each time
        flat = [each.float().flatten() for each in weights.values()]
        together = torch.cat([each.to(flat[0].device) for each in flat]).cpu().split([len(each) for each in flat])
        for name, own in zip(weights, together, strict=True):
            value = zlib.crc32(name.encode() + own.numpy().astype("<f4").tobytes(), value)
    return value
