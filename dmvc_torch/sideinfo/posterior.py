"""What a block's neighbours say about its shift. Distributions are [candidates, rows, columns]."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.sideinfo.candidates import Window

# A neighbour's shift differs by about these many pixels with these probabilities, to either side and independently.
_SLANT = ((0.5, 0.15), (1.0, 0.07))
_OUTLIERS = 0.15  # the share of blocks whose own evidence says nothing about their neighbours


@dataclass(frozen=True)
class Smoothness:
    """How far, in blocks, and how strongly blocks inform each other."""

    vote_reach: float = 2.0
    vote_weight: float = 0.15
    share_reach: float = 0.8
    jump: float = 0.05  # the probability of a shift that no neighbour has


@dataclass(frozen=True)
class Match:
    """The posterior of the shifts into one reference."""

    window: Window
    posterior: Tensor  # [candidates, rows, columns]; it sums to the reference's share of each block

    def most_probable(self) -> Tensor:
        """[2, rows, columns]: x and y in pixels."""
        return self.window.shifts(self.posterior)[self.posterior.max(0).indices].permute(2, 0, 1)


def neighbour_prior(log_likelihood: Tensor, window: Window | None, smoothness: Smoothness) -> Tensor:
    """The log prior of each block's candidates, given the log likelihoods of the others.

    One block's evidence is often ambiguous, so blocks first pool their votes. The prior is then the mixture of the
    neighbours' posteriors, which stays soft at a depth edge. Without a window, candidates are unordered labels.
    """
    count = len(log_likelihood)
    vote = (_blur(normalise(log_likelihood), window) * (count * (1 - _OUTLIERS))).add_(_OUTLIERS).log_()
    vote = _sum_of_neighbours(vote, smoothness.vote_reach).mul_(smoothness.vote_weight).add_(log_likelihood)
    posterior = _blur(normalise(vote), window)
    del vote
    anywhere = 0.9 * posterior.mean((1, 2), keepdim=True) + 0.1 / count
    nearby = _sum_of_neighbours(posterior, smoothness.share_reach).clamp_(min=0).add_(1e-3 * anywhere)
    return (nearby * ((1 - smoothness.jump) / nearby.sum(0))).add_(smoothness.jump * anywhere).log_()


def normalise(log_weight: Tensor) -> Tensor:
    """Softmax over dimension 0, floored so that no product of a few results is denormal."""
    weight = (log_weight - log_weight.detach().amax(0)).clamp_(min=-30).mul_(1 / math.log(2)).exp2_()
    return weight / weight.sum(0)


def _blur(probability: Tensor, window: Window | None) -> Tensor:
    if window is None:
        return probability
    grid = probability.unflatten(0, window.shape)
    for dim, size in enumerate(window.shape):
        for pixels, share in _SLANT:
            if 1 <= (distance := int(pixels * window.fineness)) < size:
                source, grid, length = grid, grid * (1 - 2 * share), size - distance
                grid.narrow(dim, 0, length).add_(source.narrow(dim, distance, length), alpha=share)
                grid.narrow(dim, distance, length).add_(source.narrow(dim, 0, length), alpha=share)
    return grid.flatten(0, 1)


def _sum_of_neighbours(values: Tensor, reach: float) -> Tensor:
    """Weighted by exp(-distance / reach) along both axes, without the block itself."""
    down, across = (_decay(size, reach, values) for size in values.shape[1:])
    return (down @ (values @ across)).sub_(values)


def _decay(size: int, reach: float, like: Tensor) -> Tensor:
    place = torch.arange(size, dtype=like.dtype, device=like.device)
    distance = (place - place[:, None]).abs() / reach
    return (-distance).exp() * (distance < 12)
