"""Seeded symbols with the Gaussian model that they were drawn from."""

import torch
from torch.distributions import Normal


def gaussian(count, sparse=False, seed=0, spread=2.0):
    """Sparse ones have most scales at 0.11 and means of 0, as a hyperprior gives them."""
    generator = torch.Generator().manual_seed(seed)
    logs, means, noise = torch.randn(3, count, generator=generator)
    scales = (1.2 * logs - 3).exp().clamp(0.11, 20) if sparse else (0.7 * logs).exp()
    means = means * spread * (not sparse)
    return (means + scales * noise).round().int(), Normal(means, scales)
