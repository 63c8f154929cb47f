"""Soft blending of candidates under Laplacian noise, and its two adjoints: the E-step and the noise estimate."""

import math

import torch
from torch import Tensor

from dmvc_torch.sideinfo.laplacian import log_mass

_SCALES = (0.004, 400.0, 48)  # the scales that `fit_scale` weighs, in steps: from, to, count


class Blender:
    """Candidates [bands, candidates, blocks] for indices with `levels` values, from -levels / 2 up.

    Candidates and scales [bands] are in quantiser steps, and bins are centred on the indices. Each candidate is
    shared between the two nearest of `fineness` points per step, so the sum over candidates becomes a histogram,
    and the noise one small matrix per band. Differentiable in candidates, weights and scales.
    """

    def __init__(self, candidates: Tensor, levels: int, fineness: int = 4) -> None:
        self._fineness = fineness
        self._points = (levels + 1) * fineness + 1  # one step beyond the levels at both ends
        position = ((candidates.mT + levels // 2 + 1) * fineness).clamp(0, self._points - 1).contiguous()
        self._below = position.detach().long().clamp_(max=self._points - 2)
        self._fraction = position - self._below
        points, level = (torch.arange(n, device=candidates.device) for n in (self._points, levels))
        self._distance = ((level + 1) * fineness - points[:, None]).abs()  # [points, levels]

    def blend(self, weight: Tensor, scale: Tensor) -> Tensor:
        """Side information (Chen et al., eq. 2 and 4): sum over candidates of weight * P(index | candidate).

        weight: [bands, candidates, blocks]. Returns probabilities, [bands, blocks, levels].
        """
        return self._histogram(weight) @ self._noise(scale)

    def evidence(self, likelihood: Tensor, scale: Tensor) -> Tensor:
        """The factor in eq. 1 and 3: sum over levels of likelihood * P(index | candidate).

        likelihood: what the parity says of each index, [bands, blocks, levels]. Returns [bands, candidates, blocks].
        """
        at_points = likelihood @ self._noise(scale).mT
        below, above = at_points.gather(-1, self._below), at_points[..., 1:].gather(-1, self._below)
        return below.lerp(above, self._fraction).mT

    def count_distances(self, weight: Tensor, likelihood: Tensor, scale: Tensor) -> Tensor:
        """The expected number of candidates at each distance from their index, [bands, distances], for `fit_scale`.

        likelihood must be divided by its mean under the whole side information.
        """
        counts = (self._histogram(weight).mT @ likelihood) * self._noise(scale)
        index = self._distance.view(1, -1).expand(len(counts), -1)
        return counts.new_zeros(len(counts), self._points).scatter_add(1, index, counts.flatten(1))

    def _histogram(self, weight: Tensor) -> Tensor:
        above = weight.mT * self._fraction
        histogram = weight.new_zeros(*self._below.shape[:2], self._points)
        histogram.scatter_add_(-1, self._below, weight.mT - above)
        histogram[..., 1:].scatter_add_(-1, self._below, above)
        return histogram

    def _noise(self, scale: Tensor) -> Tensor:
        """P(index | candidate at a point), [bands, points, levels]."""
        # The floor keeps the products out of the denormal range, where some processors are very slow.
        by_distance = _log_mass_by_distance(self._points, self._fineness, scale).clamp(min=-40).exp()
        return by_distance.index_select(1, self._distance.flatten()).unflatten(1, self._distance.shape)


def fit_scale(counts: Tensor, fineness: int, guess: Tensor, deviation: float) -> Tensor:
    """The M-step: the Laplacian scale [bands] for `Blender.count_distances`, under a log-normal prior.

    deviation is the standard deviation of log(scale) around the guess.
    """
    low, high, count = _SCALES
    log_scale = torch.linspace(math.log(low), math.log(high), count, dtype=counts.dtype, device=counts.device)
    score = counts @ _log_mass_by_distance(counts.shape[1], fineness, log_scale.exp()).T
    # Thousands of blocks would pin the mean to one of the tried scales; a bounded count lets it fall between them.
    score = score / (counts.sum(1, keepdim=True) / 100).clamp(min=1)
    score = score - ((log_scale - guess.log()[:, None]) / deviation) ** 2 / 2
    return (score.softmax(1) @ log_scale).exp()


def _log_mass_by_distance(count: int, fineness: int, scale: Tensor) -> Tensor:
    distance = torch.arange(count, dtype=scale.dtype, device=scale.device) / fineness
    half = scale.new_full((), 0.5)
    return log_mass(-half, half, distance, scale[:, None])
