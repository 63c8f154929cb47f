"""The three networks of the decoder model multiterminal-1."""

from functools import cache

import torch
from torch import nn

from dmvc_torch.codecs.multiterminal.residual_prior import ResidualPrior, Restorer
from dmvc_torch.codecs.multiterminal.vector_prior import VectorPrior
from dmvc_torch.streams.checkpoints import read_checkpoint, shipped

MODEL, KIND = "multiterminal-1", "multiterminal priors-1"
HASH, SHORT_FORM_HASH = 0x718E73, 0xF23163EF  # by which receipts name the shipped weights


class Priors(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.vectors, self.residual, self.restorer = VectorPrior(), ResidualPrior(), Restorer()


@cache
def shipped_priors(device: torch.device) -> Priors:
    """Load the networks once for each device. All decodes share them, so no caller may get hold of them."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        priors = Priors()
        priors.load_state_dict(read_checkpoint(shipped(f"{MODEL}.pt"), KIND))
        return priors.to(device).eval().requires_grad_(False)
