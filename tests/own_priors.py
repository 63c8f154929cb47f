"""Priors as users write and train them. Stored streams were received with these, so they must not change."""

import torch

import dmvc_torch
from dmvc_torch import pyramid


class Floored(torch.nn.Module):
    """The manual's prior for `pyramid`, with a plain attribute."""

    def __init__(self, share=0.25):
        super().__init__()
        self.share, self.floor = share, torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, context):
        mean = context.select(context.predicted)
        doubt = context.select(context.doubt.repeat(1, 3, 1, 1))
        return pyramid.Mixture.single(mean, self.share * (mean.abs() + doubt.sqrt()) + self.floor.abs())


class Wider(pyramid.Prior):
    """A subclass of the first prior, with its weights."""

    def __init__(self):
        super().__init__()
        self.load_state_dict(dmvc_torch.PyramidPrior(generation="pyramid-1").prior.state_dict())

    def forward(self, context):
        found = super().forward(context)
        return pyramid.Mixture(found.log_weights, found.means, 1.25 * found.scales, found.dead_zone)


class Laplace(torch.nn.Module):
    """A prior for `progressive`."""

    def __init__(self):
        super().__init__()
        self.floor = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, context):
        return torch.distributions.Laplace(context.select(context.mean), context.select(context.spread) + self.floor)


def fine_tuned(name):
    """A shipped prior with other weights. The factor is exact on every machine."""
    prior = dmvc_torch.load_prior(name)
    with torch.no_grad():
        for each in prior.parameters():
            each.mul_(0.5 if each.dim() == 1 else 1)
    return prior
