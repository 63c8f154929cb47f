"""Random choices from a seed, with no global state."""

import math
import random

import torch
from torch import Tensor


class Rng(random.Random):
    """Python's generator, with the distributions that the renderers use."""

    def happens(self, probability: float) -> bool:
        return self.random() < probability

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def noise(self, *shape: int) -> Tensor:
        """Draw a tensor of standard normal values."""
        return torch.randn(shape, generator=torch.Generator().manual_seed(self.getrandbits(63)))
