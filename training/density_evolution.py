"""Density evolution for LDPC-accumulate codes, and the linear program that improves their degrees.

The method is Richardson, Shokrollahi and Urbanke's (2001), with Chung's program (2000). A density is over the size of
an LLR, on a grid whose last point stands for certainty. Its sign is wrong as often as that size says.
"""

import numpy as np
from scipy import fft, optimize, sparse, special

STEP, POINTS = 0.25, 72
SIZES = STEP * np.arange(POINTS)
_WRONG = np.append(special.expit(-SIZES[:-1]), 0)
ENTROPY = (special.entr(_WRONG) + special.entr(1 - _WRONG)) / np.log(2)
_SPAN = 10240  # of the sum of a bit's messages, in steps
_CHECK_SIZES = 1 / np.array([7 / 6, 9 / 6, 11 / 6])  # three that stand for sizes in proportion to 1/x, for x in 1..2


def density_of(wrong: np.ndarray) -> sparse.csr_array:
    """Spread each probability of error over two neighbouring points, so that its entropy is kept: [points, given]."""
    entropy = (special.entr(wrong) + special.entr(1 - wrong)) / np.log(2)
    place = np.interp(-entropy, -ENTROPY, np.arange(POINTS)).clip(max=POINTS - 1 - 1e-9)
    low, given = place.astype(int), np.arange(len(wrong))
    shares = np.append(1 + low - place, place - low)
    return sparse.csr_array((shares, (np.append(low, low + 1), np.tile(given, 2))), (POINTS, len(wrong)))


_PAIRS = density_of((_WRONG[:, None] * (1 - _WRONG) + (1 - _WRONG[:, None]) * _WRONG).ravel())


def at_checks(density: np.ndarray, mean_degree: float) -> np.ndarray:
    """Compute the density of the checks' messages. Their numbers of other edges are Poisson distributed."""
    weights, found = _CHECK_SIZES / _CHECK_SIZES.sum(), 0
    for weight, degree in zip(weights, mean_degree * _CHECK_SIZES / _CHECK_SIZES.mean(), strict=True):
        doublings = max(0, int(np.ceil(np.log2(16 * degree * (1 - density[-1]) + 1e-9))))
        part = density * degree / 2**doublings
        part[-1] = 1 - part[:-1].sum()
        for _ in range(doublings):
            part = _PAIRS @ np.outer(part, part).ravel()
        found = found + weight * part / part.sum()
    return found


def at_bits(channel: np.ndarray, from_checks: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Compute the density of the bits' messages for each degree: [degrees, points]."""
    signed = np.zeros((2, _SPAN))
    signed[:, :POINTS] = np.stack([channel, from_checks]) * (1 - _WRONG)
    signed[:, -np.arange(POINTS)] += np.stack([channel, from_checks]) * _WRONG
    own, each = fft.rfft(signed)
    summed = fft.irfft(own * each ** (degrees[:, None] - 1))
    found = (summed[:, :POINTS] + summed[:, -np.arange(POINTS)] * (SIZES > 0)).clip(min=0)
    found[:, -1] = (1 - found[:, :-1].sum(1)).clip(min=0)
    return found


def evolve(channel: np.ndarray, degrees: np.ndarray, shares: np.ndarray, rate: float, steps: int) -> np.ndarray | None:
    """Follow the entropy that each degree sends, [iterations, degrees]. Returns None unless it vanishes in time."""
    on_edges, mean = shares * degrees / (shares @ degrees), shares @ degrees / rate
    density, trace = channel, [np.full(len(degrees), channel @ ENTROPY)]
    for _ in range(steps):
        sent = at_bits(channel, at_checks(density, mean), degrees)
        density = on_edges @ sent
        trace.append(sent @ ENTROPY)
        if trace[-1] @ on_edges < 1e-3 * trace[0][0]:
            return np.array(trace)
        if trace[-1] @ on_edges > (1 - 2e-4) * trace[-2] @ on_edges:
            break
    return None


def threshold(channel: np.ndarray, degrees: np.ndarray, shares: np.ndarray, steps: int = 200) -> float:
    """Find the least parity over entropy with which an endless word decodes."""
    low, high = 1.0, 1.64
    while high - low > 0.003:
        middle = (low + high) / 2
        decodes = evolve(channel, degrees, shares, middle * (channel @ ENTROPY), steps) is not None
        low, high = (low, middle) if decodes else (middle, high)
    return high


def improve(channel: np.ndarray, degrees: np.ndarray, shares: np.ndarray, margin: float, rounds: int) -> np.ndarray:
    """Lower the threshold in small moves, keeping the checks' degree.

    margin: the least fall of the entropy in an iteration near the end, where a word of finite length tends to stall.
    """
    rate, reach = (threshold(channel, degrees, shares) + 0.03) * (channel @ ENTROPY), 0.04
    mean, trace = shares @ degrees / rate, evolve(channel, degrees, shares, rate, 400)
    for _ in range(rounds):
        on_edges = shares * degrees / (shares @ degrees)
        before, after = (trace @ on_edges)[:-1], trace[1:]
        wanted = before * (
            1 - np.minimum(0.01, 0.1 * np.sqrt(1 - before / before[0] + 1e-3)) - margin * (1 - before / before[0]) ** 4
        )
        slack = np.minimum(wanted - after @ on_edges, 0) / 2  # half of what is missing may stay so
        bounds = [(max(0, each - reach), each + reach) for each in on_edges]
        scaled = after / before[:, None], (wanted - slack) / before
        best = optimize.linprog(-1 / degrees, *scaled, np.ones((1, len(degrees))), [1], bounds)
        if best.x is None:
            reach *= 2
            continue
        tried = best.x / degrees / (best.x / degrees).sum()
        if (found := evolve(channel, degrees, tried, tried @ degrees / mean, 400)) is None:
            reach /= 2
        else:
            shares, trace = tried, found
    return shares
