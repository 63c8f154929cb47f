"""The kernels of `Correlator`. Their vector lanes run over a block's orientations and positions."""

import numpy as np

from dmvc_torch.ldpc.compiled.jit import float_kernel, unordered_helper
from dmvc_torch.sphere.kernels.functions import Array, formula, look_up
from dmvc_torch.sphere.kernels.products import WIDTH, multiply


@float_kernel
def halves(
    out: Array, projection: Array, rays: Array, weights: Array, gaussian: bool, table: Array, reach: float, cap: float
) -> None:
    """Fill in what `spectra.halves` returns.

    projection: [3, 3, lanes]. table: empty for the paper's functions. cap: `ANTIPODE`.
    """
    lanes = out.shape[3]
    values, energy, v, seen = np.empty((2, lanes)), np.zeros(lanes), np.empty(lanes), np.empty(lanes, np.bool_)
    for column in range(out.shape[1]):
        for row in range(out.shape[2]):
            for side in range(2):
                own, weight = values[side], weights[side, column, row]
                _locate(projection, rays[side, column, row], cap, own, v, seen)
                _evaluate(own, v, seen, gaussian, table, reach)
                for lane in range(lanes):
                    energy[lane] += weight * own[lane] ** 2
                    own[lane] *= weight
            even, uneven, right, left = out[0, column, row], out[1, column, row], values[0], values[1]
            for lane in range(lanes):
                even[lane], uneven[lane] = right[lane] + left[lane], right[lane] - left[lane]
    scale = energy**-0.5
    for line in out.reshape(-1, lanes):
        for lane in range(lanes):
            line[lane] *= scale[lane]


@float_kernel
def add_block(
    table: Array, spectrum: Array, source: Array, signs: Array, first: int, top: int, start: int, folded: Array
) -> None:
    """Do what `_add_block` does. first: the block's first form. top, start: those of its positions and its window."""
    rows, half = folded.shape[2], folded.shape[3]
    sums = np.empty((table.shape[3] // WIDTH, 2, 4, WIDTH), table.dtype)
    for frequency in range(table.shape[1]):
        for picture in range(len(folded)):
            weights, cosines, sines = spectrum[frequency, picture], table[0, frequency], table[1, frequency]
            for vector in range(len(sums)):
                multiply(weights, start, cosines, sines, vector * WIDTH, sums[vector])
            for south in range(2):
                count = min(WIDTH, (rows + 1 - south) // 2 - top)  # the equator is the north's
                for form in range(len(source)):
                    even, uneven, turn = signs[0, south, form], signs[1, south, form], np.uint32(source[form])
                    for lane in range(count):
                        x = even * sums[turn, 0, 2 * south, lane] - uneven * sums[turn, 1, 2 * south + 1, lane]
                        y = even * sums[turn, 0, 2 * south + 1, lane] + uneven * sums[turn, 1, 2 * south, lane]
                        own, row = np.uint32(first + form), np.uint32(rows - 1 - top - lane if south else top + lane)
                        if frequency < half:
                            folded[picture, own, row, frequency, 0], folded[picture, own, row, frequency, 1] = x, y
                        if rows - frequency < half:
                            folded[picture, own, row, rows - frequency, 0] += x
                            folded[picture, own, row, rows - frequency, 1] -= y


@unordered_helper
def _locate(p: Array, ray: Array, cap: float, u: Array, v: Array, seen: Array) -> None:
    x, y, z = ray[0], ray[1], ray[2]
    for n in range(len(u)):
        height = 1 + p[2, 0, n] * x + p[2, 1, n] * y + p[2, 2, n] * z
        inverse = 1 / max(height, cap)
        u[n] = (p[0, 0, n] * x + p[0, 1, n] * y + p[0, 2, n] * z) * inverse
        v[n] = (p[1, 0, n] * x + p[1, 1, n] * y + p[1, 2, n] * z) * inverse
        seen[n] = height > cap


@unordered_helper
def _evaluate(u: Array, v: Array, seen: Array, gaussian: bool, table: Array, reach: float) -> None:
    """Replace u by the generating function there."""
    if len(table):
        for n in range(len(u)):
            u[n] = look_up(table, u[n], v[n], reach) if seen[n] and u[n] ** 2 + v[n] ** 2 < reach**2 else 0.0
    else:
        for n in range(len(u)):
            u[n] = formula(u[n], v[n], gaussian) if seen[n] else 0.0
