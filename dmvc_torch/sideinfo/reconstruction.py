"""Where in its bin to put a coefficient, given one candidate per reference (Chen et al., section 3.2).

Every method takes the bin's ends, [...], and for each reference its candidate, its Laplacian scale and its weight,
[references, ...]. Weights need not be normalised.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from dmvc_torch.sideinfo.laplacian import log_mass, mean_in_bin


def central(lower: Tensor, upper: Tensor, candidate: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
    """The bin's centre, as in JPEG."""
    return (lower + upper) / 2


def nearest_neighbour(lower: Tensor, upper: Tensor, candidate: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
    """The blended candidate of eq. 5, clamped to the bin."""
    return _average(candidate, weight).clamp(lower, upper)


def one_disparity(lower: Tensor, upper: Tensor, candidate: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
    """The mean in the bin of one Laplacian around the blended candidate."""
    return mean_in_bin(lower, upper, _average(candidate, weight), _average(scale, weight))


def multi_disparity(lower: Tensor, upper: Tensor, candidate: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
    """The mean in the bin of the mixture of the references' Laplacians (eq. 6)."""
    log_weight = weight.clamp(min=torch.finfo(weight.dtype).tiny).log()
    share = (log_weight + log_mass(lower, upper, candidate, scale)).softmax(0)
    return (share * mean_in_bin(lower, upper, candidate, scale)).sum(0)


def _average(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum(0) / weight.sum(0)


RECONSTRUCTIONS: dict[str, Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]] = {
    "central": central,
    "nearest": nearest_neighbour,
    "one": one_disparity,
    "multi": multi_disparity,
}
