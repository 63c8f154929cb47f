"""`load_prior` and `save_prior`, for each codec that has priors."""

import os
from pathlib import Path

from torch import nn

from dmvc_torch.codecs.table import CODECS, DEFAULT_PRIOR
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.staging import write_files
from dmvc_torch.streams.checkpoints import OtherKindError, load_weights, module_bytes


def load_prior(source: str | os.PathLike[str] = DEFAULT_PRIOR, into: nn.Module | None = None) -> nn.Module:
    """Load a prior as a new module in evaluation mode.

    Args:
        source: A checkpoint file, or a name: "pyramid-2" or "pyramid-1", or
            for `progressive` "stereo-1", "motion-1" or "laplacian".
        into: A module of your own to fill, in place of a new one. The file may then be a saved `state_dict` too.

    Returns:
        A `PyramidPrior`, or one of the priors in `dmvc_torch.progressive`.

    Raises:
        DmvcError: If the file cannot be read, is no checkpoint of a prior, or does not fit `into`.

    Example:
        >>> import dmvc_torch
        >>> type(dmvc_torch.load_prior("pyramid-1")).__name__
        'PyramidPrior'
    """
    if into is not None:
        return load_weights(into, source)
    refusals = []
    for codec in (each for each in CODECS.values() if each.priors):
        try:
            return codec.decoder.load_prior(source)
        except OtherKindError as error:
            refusals.append(error)
    raise refusals[0]


def save_prior(prior: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a prior as a checkpoint for `load_prior` and `--prior`.

    Args:
        prior: Any module. A checkpoint holds no code, so one of your own is loaded with `into=` or `--weights`.
        path: The file to write.

    Raises:
        DmvcError: If the prior is no module, or the file cannot be written.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.save_prior(dmvc_torch.PyramidPrior(), "mine.pt")
        >>> prior = dmvc_torch.load_prior("mine.pt")
    """
    for codec in CODECS.values():
        if codec.priors and (data := codec.decoder.prior_bytes(prior)):
            return write_files({Path(path): data})
    if not isinstance(prior, nn.Module):
        raise DmvcError(f"a prior is a torch.nn.Module, not a {type(prior).__name__}")
    write_files({Path(path): module_bytes(prior)})
