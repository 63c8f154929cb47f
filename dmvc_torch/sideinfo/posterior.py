"""What a block's neighbours say about its shift. Distributions are [candidates, rows, columns]."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.resampling import decay

# A neighbour's shift differs by about these many pixels with these probabilities, to either side and independently.
_SLANT = ((0.5, 0.15), (1.0, 0.07))
_OUTLIERS = 0.15  # the share of blocks whose own evidence says nothing about their neighbours
_AT_REST = 0.75
_RULED_OUT = 1e4  # in log likelihood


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
        """Each block's likeliest shift, [2, rows, columns]: x and y in pixels."""
        return self.window.shifts(self.posterior)[self.posterior.max(0).indices].permute(2, 0, 1)


@dataclass(frozen=True)
class Shifts:
    """Where each block of some frames was found in each reference."""

    vectors: Tensor  # [frames, references, 2, rows, columns]: x and y in pixels
    share: Tensor  # [frames, references, rows, columns]: the posterior of the reference
    confidence: Tensor  # the same shape: the posterior of that very vector

    @classmethod
    def of(cls, matches: list[Match], like: Tensor) -> "Shifts":
        """Take one frame's likeliest shifts from its matches. like: any tensor [..., rows, columns]."""
        values = like.new_zeros(1, len(matches), 4, *like.shape[-2:])
        for match, place in zip(matches, values[0], strict=True):
            place[:2], place[2], place[3] = match.most_probable(), match.posterior.sum(0), match.posterior.amax(0)
        return cls(values[:, :, :2], values[:, :, 2], values[:, :, 3])


def neighbour_prior(
    log_likelihood: Tensor, window: Window | None, smoothness: Smoothness, own: Tensor | None = None
) -> Tensor:
    """The log prior of each block's candidates, given the log likelihoods of the others.

    One block's evidence is often ambiguous, so blocks first pool their votes. The prior is then the mixture of the
    neighbours' posteriors, which stays soft at a depth edge. Without a window, candidates are unordered labels.
    own, [candidates, 1, 1], is 0 for candidates that only fill the window up, and 1 for the others.
    """
    count = len(log_likelihood) if own is None else own.sum()
    vote = (_blur(normalise(log_likelihood, own), window, own) * (count * (1 - _OUTLIERS))).add_(_OUTLIERS).log_()
    vote = _sum_of_neighbours(vote, smoothness.vote_reach).mul_(smoothness.vote_weight).add_(log_likelihood)
    posterior = _blur(normalise(vote, own), window, own)
    del vote
    anywhere = 0.9 * posterior.mean((1, 2), keepdim=True) + (0.1 if own is None else 0.1 * own) / count
    nearby = _sum_of_neighbours(posterior, smoothness.share_reach).clamp_min_(0).add_(1e-3 * anywhere)
    prior = (nearby * ((1 - smoothness.jump) / nearby.sum(0))).add_(smoothness.jump * anywhere)
    return prior.log_() if own is None else prior.add_(1 - own).log_().add_((own - 1) * _RULED_OUT)


def initial_motion_prior(window: Window, like: Tensor) -> Tensor:
    """The log prior of Varodayan et al., section 5, [candidates, 1, 1]: along each axis, 3/4 for no motion.

    Equal values are set a little apart, nearer shifts first, so that every machine keeps the same candidates.
    """
    shifts, others = window.shifts(like), max(window.shape[0] - 1, 1)
    per_axis = torch.where(shifts == 0, math.log(_AT_REST), math.log((1 - _AT_REST) / others))
    tilt = 1e-3 * (shifts - constant((0.27, 0.11), like, single=True)).square().sum(1)
    return (per_axis.sum(1) - tilt).log_softmax(0).view(-1, 1, 1)


def normalise(log_weight: Tensor, own: Tensor | None = None) -> Tensor:
    """Softmax over dimension 0, floored so that no product of a few results is denormal. own: as above."""
    log_weight = log_weight if own is None else log_weight + (own - 1) * _RULED_OUT
    weight = (log_weight - log_weight.detach().amax(0)).clamp_min_(-30).mul_(1 / math.log(2)).exp2_()
    weight = weight if own is None else weight.mul_(own)
    return weight / weight.sum(0)


def _blur(probability: Tensor, window: Window | None, own: Tensor | None) -> Tensor:
    if window is None:
        return probability
    grid = probability.unflatten(0, window.shape)
    for dim, size in enumerate(window.shape):
        for pixels, share in _SLANT:
            if 1 <= (distance := int(pixels * window.fineness)) < size:
                source, grid, length = grid, grid * (1 - 2 * share), size - distance
                grid.narrow(dim, 0, length).add_(source.narrow(dim, distance, length), alpha=share)
                grid.narrow(dim, distance, length).add_(source.narrow(dim, 0, length), alpha=share)
                grid = grid if own is None else grid.mul_(own.unflatten(0, window.shape))
    return grid.flatten(0, 1)


def _sum_of_neighbours(values: Tensor, reach: float) -> Tensor:
    """Sum each block's neighbours, weighted by exp(-distance / reach) along both axes."""
    down, across = (decay(size, reach, values) for size in values.shape[1:])
    return (down @ (values @ across)).sub_(values)
