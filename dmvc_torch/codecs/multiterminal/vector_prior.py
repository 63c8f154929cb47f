"""The distribution of an H.264 motion vector, from candidates for it. Vectors are in quarters of a pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

CANDIDATES, FEATURES = 14, 104
_BLENDS, _GROUPS, _WIDTH, _SUMMARY = 4, 3, 160, 15
_COMPONENTS = CANDIDATES + _BLENDS
OUTPUTS = (_GROUPS + 1) * _COMPONENTS + _GROUPS
_LEAST = 1e-12


@dataclass(frozen=True)
class VectorContext:
    """The input of the vectors' network, for x and for y."""

    candidates: Tensor  # [n, 2, CANDIDATES]
    features: Tensor  # [n, 2, FEATURES]


@dataclass(frozen=True)
class VectorMixture:
    """The distribution of vectors: a choice of group, and within it a mixture of logistics for x and one for y."""

    centres: Tensor  # [n, 2, components]
    raw: Tensor  # [n, 2, OUTPUTS]
    features: Tensor  # [n, 2, ...]: what an `Adapter` may go by

    def group_shares(self) -> Tensor:
        """The probability of each group, [n, groups]."""
        return self.raw[..., -_GROUPS:].sum(1).softmax(-1)

    def given_group(self, values: Tensor) -> Tensor:
        """The probabilities of whole values [n, 2, v] or [v]: [n, 2, groups, v]."""
        weights, scales, _ = self.raw.split([_GROUPS * _COMPONENTS, _COMPONENTS, _GROUPS], -1)
        first = torch.cat(
            [scales.new_full((CANDIDATES,), -1.0), torch.linspace(-0.5, 3, _BLENDS, device=scales.device)]
        )
        sharpness = (-(scales + first).clamp(-3, 6)).exp()[..., None]
        distance = (values[..., None, :] - self.centres[..., None]).abs()
        mass = ((0.5 - distance) * sharpness).sigmoid() - ((-0.5 - distance) * sharpness).sigmoid()
        return weights.unflatten(-1, (_GROUPS, -1)).softmax(-1) @ mass + _LEAST

    def information(self, vectors: Tensor) -> Tensor:
        """Estimate the bits of vectors [n, 2]: [n]."""
        return -(self.given_group(vectors[..., None])[..., 0].prod(1) * self.group_shares()).sum(-1).log2()


class VectorPrior(nn.Module):
    """One network serves both axes. A component lies on each candidate, and a few more between them."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Linear(FEATURES, _WIDTH)
        self.layers = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(2))
        self.leave = nn.Linear(_WIDTH, OUTPUTS + _BLENDS * CANDIDATES)
        with torch.no_grad():
            self.leave.weight.mul_(0.1)

    def forward(self, context: VectorContext) -> VectorMixture:
        hidden = nn.functional.silu(self.enter(context.features))
        for layer in self.layers:
            hidden = hidden + nn.functional.silu(layer(hidden))
        raw, blends = self.leave(hidden).split([OUTPUTS, _BLENDS * CANDIDATES], -1)
        between = (blends.unflatten(-1, (_BLENDS, -1)).softmax(-1) * context.candidates[..., None, :]).sum(-1)
        summary = hidden.unflatten(-1, (_SUMMARY + 1, -1)).mean(-1)[..., 1:]
        return VectorMixture(torch.cat([context.candidates, between], -1), raw, summary)
