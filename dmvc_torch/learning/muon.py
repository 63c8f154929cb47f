"""The Muon optimiser (Jordan et al. 2024) in single precision by default.

torch's own always computes in bfloat16, which takes seconds per step on a CPU without instructions for that.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _ADAM_BETAS = 0.95, (0.9, 0.99)
_WARM_UP, _COOL_DOWN = 0.01, 0.6  # shares of the steps
_LEAST_SIDE = 32
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # Jordan's: singular values end between 0.7 and 1.2
_ADAM_SIZE = 0.2  # the root mean square of a typical Adam step, so that both share a learning rate (Liu et al. 2025)


class Muon(torch.optim.AdamW):
    """Muon for the large matrices and Adam for the rest, as the single optimiser that a `Trainer` can drive itself.

    Muon is Nesterov momentum with each step's singular values brought near 1. It needs far fewer steps than Adam.
    """

    def __init__(
        self, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float = 0.05, bfloat16: bool = False
    ) -> None:
        self._bfloat16 = bfloat16
        given = list(parameters)
        groups = [
            {"params": [each for each in given if not _is_matrix(each)], "weight_decay": 0.0},
            {"params": [each for each in given if _is_matrix(each)], "weight_decay": weight_decay},
        ]
        super().__init__(groups, learning_rate, betas=_ADAM_BETAS)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._update(matrices := self.param_groups.pop())  # so that Adam does not see them
        try:
            super().step()
        finally:
            self.param_groups.append(matrices)
        return loss

    @torch.no_grad()
    def _update(self, group: dict[str, Any]) -> None:
        for matrix in (each for each in group["params"] if each.grad is not None):
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            self.state[matrix].setdefault("step", torch.zeros(()))  # Adam expects one in a state that it loads
            with torch.autocast(matrix.device.type, torch.bfloat16, enabled=self._bfloat16):
                direction = orthogonalise(matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM))
            matrix.mul_(1 - group["lr"] * group["weight_decay"] * matrix.grad.any())  # an unused one stays
            matrix.sub_(direction, alpha=group["lr"] * _ADAM_SIZE * math.sqrt(max(matrix.shape)))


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


def _is_matrix(parameter: Tensor) -> bool:
    """Tell whether Muon suits a parameter."""
    return parameter.dim() == 2 and min(parameter.shape) >= _LEAST_SIDE


def rate_factor(step: int, steps: float) -> float:
    """Scale the learning rate: up over the first hundredth of the steps, and down to 0 over the last 60%."""
    return max(0, min((step + 1) / steps / _WARM_UP, 1, (1 - step / steps) / _COOL_DOWN))
