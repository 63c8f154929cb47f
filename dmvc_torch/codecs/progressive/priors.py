"""Priors without weights, and the distribution that the learned one returns."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Laplace, constraints
from torch.nn import functional

from dmvc_torch.codecs.progressive.context import Context


class LaplacianPrior(nn.Module):
    """The example of a prior: a Laplacian around the candidates' mean, as wide as they disagree and missed so far."""

    dmvc_codec = "progressive"

    def forward(self, context: Context) -> Distribution:
        known = context.known.to(context.mean.dtype)
        miss = (context.indices - context.mean).abs().sub(0.3).relu() * known
        total, count = (
            functional.avg_pool2d(each[:, 1:].sum(1, keepdim=True), 3, 1, 1, count_include_pad=False)
            for each in (miss, known)
        )
        dc_miss = fill_dc(miss[:, :1], context.known[:, :1]) + 10 * (1 - known[:, :1].amax((2, 3), keepdim=True))
        scale = (0.5 * total + 0.3 * dc_miss) / (count + 1) + 0.5 * context.spread + 2 / context.step.view(-1, 1, 1, 1)
        is_dc = torch.arange(known.shape[1], device=known.device).view(-1, 1, 1) == 0
        scale = torch.where(is_dc, scale + 0.7 * dc_miss, scale)
        return Laplace(context.select(context.mean), context.select(scale))


class LogisticMixture(Distribution):
    """Logits, locations and scales are [n, components]."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, logits: Tensor, location: Tensor, scale: Tensor) -> None:
        self._weight, self._location, self._scale = logits.T.softmax(0), location.T.contiguous(), scale.T.contiguous()
        super().__init__(logits.shape[:-1], validate_args=False)

    def cdf(self, value: Tensor) -> Tensor:
        total = value.new_zeros(torch.broadcast_tensors(value, self._weight[0])[0].shape)
        for weight, location, scale in zip(self._weight, self._location, self._scale, strict=True):
            total.addcmul_(weight, (value - location).div_(scale).sigmoid_())
        return total


def fill_dc(values: Tensor, known: Tensor) -> Tensor:
    """Values [batch, 1, rows, columns] that are known on a lattice of stride 4 or finer, interpolated elsewhere."""
    line = (-1.5 * torch.arange(-3, 4, dtype=values.dtype, device=values.device).abs()).exp()
    pair = torch.cat([values * known, known.to(values.dtype)])
    with torch.autocast(values.device.type, enabled=False):
        total, weight = functional.conv2d(pair, torch.outer(line, line)[None, None], padding=3).chunk(2)
    return torch.where(known, values, total / (weight + 1e-9))
