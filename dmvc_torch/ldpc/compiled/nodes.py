"""The rules of check nodes and symbol nodes, on lanes. Their counterparts are in `propagation` and `symbols`."""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.compiled.jit import helper
from dmvc_torch.ldpc.compiled.simd import (
    LANES,
    Lanes,
    clamp,
    exp_as_ratio,
    gather,
    lanes,
    load,
    log_of_ratio,
    magnitude,
    maximum,
    store,
    times_sign,
)
from dmvc_torch.ldpc.propagation import NEVER_ZERO
from dmvc_torch.ldpc.symbols import STRONGEST_FROM_CHECKS, STRONGEST_SIDE_LLR

_CERTAIN = 40.0  # an LLR whose soft bit is exactly 1
_FLOOR = 2 * float(np.finfo(np.float32).eps)  # it limits a message to ±15.9
_LEAST_LIKELIHOOD, _LEAST_MASS = 1e-18, 1e-30  # they keep out subnormal numbers, which are a hundred times slower


@helper
def soft_bit(llr: Lanes) -> Lanes:
    """Compute tanh(llr / 2)."""
    zero, one = exp_as_ratio(clamp(llr, _CERTAIN))
    return (zero - one) / (zero + one) + NEVER_ZERO


@helper
def leave_one_out(product: Lanes, soft: Lanes) -> Lanes:
    """Compute 2 atanh(product / soft)."""
    size, signed = magnitude(soft), times_sign(product, soft)
    return log_of_ratio(maximum(size + signed, size * _FLOOR), maximum(size - signed, size * _FLOOR))


@helper
def error_probability(llr: Lanes) -> Lanes:
    """Compute the probability that the hard decision is wrong."""
    right, wrong = exp_as_ratio(clamp(magnitude(llr), _CERTAIN))
    return wrong / (right + wrong)


@helper
def update_symbols(
    slot: NDArray[np.uint32],
    probabilities: NDArray[np.float32],
    planes: int,
    llr: NDArray[np.float32],
    belief: NDArray[np.float32],
    work: NDArray[np.float32],
    gain: float,
) -> None:
    """Renew the LLRs and beliefs of the bits of symbols, in time proportional to their levels.

    slot: [vectors, planes, LANES]. probabilities: [vectors, 2**planes, LANES], by the pattern of the bits.
    """
    size = LANES << planes
    for vector in range(len(probabilities) // size):
        own, said = slot[vector * planes * LANES :], work[size:]
        store(work, 0, 1)
        for plane in range(planes):
            extrinsic = gather(belief, own, plane * LANES, 0) - gather(llr, own, plane * LANES, 0) * gain
            store(said, plane * LANES, clamp(extrinsic, STRONGEST_FROM_CHECKS))
            zero, one = exp_as_ratio(load(said, plane * LANES))
            scale = 1 / (zero + one)
            for level in range(0, LANES << plane, LANES):
                so_far = load(work, level) * scale
                store(work, level, maximum(so_far * zero, _LEAST_LIKELIHOOD))
                store(work, level + (LANES << plane), maximum(so_far * one, _LEAST_LIKELIHOOD))
        for level in range(0, size, LANES):
            store(work, level, load(work, level) * load(probabilities, vector * size + level))
        for plane in range(planes - 1, -1, -1):
            zero = one = lanes(_LEAST_MASS)
            for level in range(0, LANES << plane, LANES):
                low, high = load(work, level), load(work, level + (LANES << plane))
                zero, one = zero + low, one + high
                store(work, level, low + high)
            store(said, plane * LANES, clamp(log_of_ratio(zero, one) - load(said, plane * LANES), STRONGEST_SIDE_LLR))
        for place in range(planes * LANES):
            bit = own[place]
            if bit != 0:
                belief[bit] += np.float32(gain) * (said[place] - llr[bit])
                llr[bit] = said[place]
