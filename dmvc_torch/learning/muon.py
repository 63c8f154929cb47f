"""The Muon optimiser (Jordan et al. 2024) in single precision.

torch's own computes in bfloat16, which takes seconds per step on a CPU without instructions for that.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # Jordan's: singular values end between 0.7 and 1.2
_ADAM_SIZE = 0.2  # the root mean square of a typical Adam step, so that both share a learning rate (Liu et al. 2025)


class Muon(torch.optim.Optimizer):
    """Nesterov momentum for matrices, with each step's singular values brought near 1."""

    def __init__(self, matrices: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(matrices, {"lr": 0.0, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for matrix in (each for each in group["params"] if each.grad is not None):
                    momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                    direction = orthogonalise(matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM))
                    matrix.mul_(1 - group["lr"] * group["weight_decay"])
                    matrix.sub_(direction, alpha=group["lr"] * _ADAM_SIZE * math.sqrt(max(matrix.shape)))
        return loss


def orthogonalise(matrix: Tensor) -> Tensor:
    """About U V^T of the singular value decomposition, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
