"""The kernels of `Runs`, in float64.

A run is a row of an int64 table: its atom, its first pixel, its length, and the place of its first value.
"""

import math

import numpy as np

from dmvc_torch.ldpc.compiled.jit import helper, kernel, unordered_helper
from dmvc_torch.sphere.kernels.functions import Array, formula, look_up


@kernel
def evaluate(
    projection: Array,
    limit: Array,
    kind: Array,
    tables: Array,
    spans: Array,
    rays: Array,
    area: Array,
    reach: float,
    antipode: float,
    runs: Array,
    values: Array,
) -> int:
    """Fill in the runs and their values, and return the number of runs.

    spans: [atoms, rows, 2], the columns worth trying, which may pass the seam. rays: [3, rows, columns].
    """
    width, count, place = rays.shape[2], 0, 0
    u, v, inside = np.empty(width), np.empty(width), np.empty(width, np.bool_)
    for atom in range(len(kind)):
        first_value, energy = place, 0.0
        for row in range(rays.shape[1]):
            for lap in range(-width, 2 * width, width):
                start, stop = max(spans[atom, row, 0] - lap, 0), min(spans[atom, row, 1] - lap, width)
                if start >= stop:
                    continue
                x, y, z = rays[0, row, start:stop], rays[1, row, start:stop], rays[2, row, 0]
                _locate(projection[atom], x, y, z, reach, limit[atom], antipode, u, v, inside)
                low, high = 0, stop - start
                while low < high and not inside[low]:
                    low += 1
                while low < high and not inside[high - 1]:
                    high -= 1
                if low == high:
                    continue
                out = values[place : place + high - low]
                _fill(out, u[low:], v[low:], inside[low:], kind[atom], tables, reach)
                energy += _dot(out, out) * area[row]
                runs[count, 0], runs[count, 1] = atom, row * width + start + low
                runs[count, 2], runs[count, 3] = high - low, place
                count, place = count + 1, place + high - low
        own, scale = values[first_value:place], 1 / math.sqrt(max(energy, 1e-30))
        for n in range(len(own)):
            own[n] *= scale
    return count


@kernel
def cover(runs: Array, values: Array, coverage: Array) -> None:
    for _, pixel, length, place in runs:
        for n in range(length):
            values[place + n] *= coverage[pixel + n]


@kernel
def analyse(runs: Array, values: Array, pictures: Array, products: Array) -> None:
    for atom, pixel, length, place in runs:
        for n in range(len(pictures)):
            products[n, atom] += _dot(values[place : place + length], pictures[n, pixel : pixel + length])


@kernel
def synthesise(runs: Array, values: Array, coefficients: Array, pictures: Array) -> None:
    for atom, pixel, length, place in runs:
        for n in range(len(pictures)):
            out, own, weight = pictures[n, pixel : pixel + length], values[place:], coefficients[n, atom]
            for column in range(len(out) if weight else 0):
                out[column] += weight * own[column]


@kernel
def overlap(runs: Array, values: Array, area: Array, sums: Array) -> None:
    """Add each pair's product to one of its two places in `sums`. The runs are sorted by their first pixel."""
    for number in range(len(runs)):
        atom, pixel, length, place = runs[number]
        for later in range(number, len(runs)):
            other, start, size, there = runs[later]
            if start >= pixel + length:
                break
            shared, here = min(size, pixel + length - start), place + start - pixel
            sums[atom, other] += area[pixel] * _dot(values[here : here + shared], values[there : there + shared])


@helper
def _locate(
    p: Array, xs: Array, ys: Array, z: float, reach: float, limit: float, antipode: float, u: Array, v: Array, ok: Array
) -> None:
    a, b, c, d, e, f = p[0, 0], p[0, 1], p[1, 0], p[1, 1], p[2, 0], p[2, 1]
    x0, y0, z0 = p[0, 2] * z, p[1, 2] * z, 1 + p[2, 2] * z
    for n in range(len(xs)):
        x, y, height = a * xs[n] + b * ys[n] + x0, c * xs[n] + d * ys[n] + y0, e * xs[n] + f * ys[n] + z0
        ok[n] = (x * x + y * y - (reach * height) ** 2 < limit) & (height > antipode)
        inverse = 1 / height
        u[n], v[n] = x * inverse, y * inverse


@helper
def _fill(out: Array, u: Array, v: Array, inside: Array, kind: int, tables: Array, reach: float) -> None:
    if len(tables):
        table = tables[kind]
        for n in range(len(out)):
            out[n] = look_up(table, u[n], v[n], reach) if inside[n] else 0.0
    else:
        for n in range(len(out)):
            out[n] = formula(u[n], v[n], kind > 0) if inside[n] else 0.0


@unordered_helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total
