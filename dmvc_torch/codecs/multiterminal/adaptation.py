"""Fitting a trained prior to the clip at hand, from what has been decoded of it."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from dmvc_torch.codecs.multiterminal.residual_prior import IndexMixture
from dmvc_torch.codecs.multiterminal.vector_prior import VectorMixture

Mixture = TypeVar("Mixture", IndexMixture, VectorMixture)


class Adapter:
    """Adds a linear function of a mixture's features to each of its raw outputs, and learns it by online Newton steps.

    The steps shrink errors, so two machines' rounding does not drift apart. caution: the curvature that is assumed
    before any is seen. memory: the share of the curvature that is kept from one step to the next.
    """

    def __init__(self, caution: float, memory: float, pace: float) -> None:
        self._caution, self._memory, self._pace = caution, memory, pace
        self._weights: Tensor | None = None  # [outputs, features]
        self._curvature: Tensor | float = 0.0

    def __call__(self, mixture: Mixture) -> Mixture:
        if self._weights is None:
            return mixture
        return replace(mixture, raw=mixture.raw + _with_one(mixture.features) @ self._weights.T.to(mixture.raw))

    def learn(self, adapted: Mixture, values: Tensor) -> None:
        """Take a Newton step, from a mixture that this adapter returned and the values that were then decoded."""
        with torch.enable_grad():
            raw = adapted.raw.detach().requires_grad_()
            (slope,) = torch.autograd.grad(replace(adapted, raw=raw).information(values).sum(), raw)
        slope, features = (each.flatten(0, -2).double() for each in (slope.clamp(-8, 8), _with_one(adapted.features)))
        fresh = torch.stack([(features * each.square()[:, None]).T @ features for each in slope.T])
        self._curvature = self._memory * self._curvature + fresh
        caution = self._caution * torch.eye(features.shape[1], device=features.device)
        step = self._pace * torch.linalg.solve(self._curvature + caution, slope.T @ features)
        self._weights = -step if self._weights is None else self._memory**0.1 * self._weights - step


def _with_one(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (1, 0), value=1.0)
