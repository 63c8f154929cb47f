"""The built-in generating functions: series of Hermite functions, of which the paper's ridge is one."""

import math

import torch
from torch import Tensor, nn

from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.profiles import grid, is_odd, symmetric

_ACROSS, _ALONG = 5, 4  # terms in u, all even or all odd, and in v, all even
_FINEST, _COARSEST, _LENGTH = 32.0, 4.0, 2.5


class HermiteSeries(nn.Module):
    """One generating function for each shape. It starts as near to the profiles [shapes, v, u] as it can."""

    def __init__(self, profiles: Tensor) -> None:
        super().__init__()
        self.register_buffer("odd", is_odd(profiles := symmetric(profiles)))
        terms = torch.einsum("sijyx,syx->sij", self._basis(*grid(profiles)), profiles)  # the basis is orthogonal
        self.weights = nn.Parameter(terms / terms.norm(dim=(1, 2), keepdim=True))

    def forward(self, u: Tensor, v: Tensor) -> Tensor:
        return torch.einsum("sij,sij...->s...", self.weights, self._basis(u, v))

    def _basis(self, u: Tensor, v: Tensor) -> Tensor:
        across = _hermite(u, 2 * _ACROSS).unflatten(0, (-1, 2)).transpose(0, 1)[self.get_buffer("odd").long()]
        return across[:, :, None] * _hermite(v, 2 * _ALONG)[::2]


def ridge(u: Tensor, v: Tensor) -> Tensor:
    return (2 - 4 * u.square()) * (-u.square() - v.square()).exp()


def ridges_and_steps(shapes: int) -> Dictionary:
    """A start for training: a ladder of scales, on which steps and ridges take turns."""
    across = torch.logspace(math.log2(_COARSEST), math.log2(_FINEST), shapes, base=2)
    odd = torch.arange(shapes).flip(0) % 2 == 1

    def generator(u: Tensor, v: Tensor) -> Tensor:
        return torch.where(odd[:, None, None], u * (-u.square() - v.square()).exp(), ridge(u, v))

    return Dictionary.generated(generator, torch.stack([across, across / _LENGTH], dim=1))


def _hermite(x: Tensor, count: int) -> Tensor:
    """The Hermite functions with the envelope exp(-x^2), all of one norm: [count, ...]."""
    functions = [torch.zeros_like(x), (-x.square()).exp()]
    for order in range(1, count):
        functions.append((2 * x * functions[-1] - math.sqrt(order - 1) * functions[-2]) / math.sqrt(order))
    return torch.stack(functions[1:])
