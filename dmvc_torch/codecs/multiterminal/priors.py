"""The three networks of the decoder model multiterminal-1."""

from functools import cache

import torch
from torch import nn

from dmvc_torch.formats.checkpoints import read_checkpoint, shipped
from dmvc_torch.sideinfo.residual_prior import ResidualPrior, Restorer
from dmvc_torch.sideinfo.vector_prior import VectorPrior

MODEL, KIND = "multiterminal-1", "multiterminal priors-1"


class Priors(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.vectors, self.residual, self.restorer = VectorPrior(), ResidualPrior(), Restorer()


@cache
def shipped_priors(device: torch.device) -> Priors:
    """Shared between decodes, and never handed out."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        priors = Priors()
        priors.load_state_dict(read_checkpoint(shipped(f"{MODEL}.pt"), KIND))
        return priors.to(device).eval().requires_grad_(False)
