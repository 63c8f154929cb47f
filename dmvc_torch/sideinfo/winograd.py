"""A CPU's kernel for convolutions of 3x3, by Winograd's F(4x4, 3x3) (Lavin and Gray 2016). `conv2d` is its reference.

It takes a quarter of the products. Its points 0, ±A, ±B and infinity keep the error within a few times that of a
direct sum in float32.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch import parallel
from dmvc_torch.ldpc.compiled.jit import kernel, lean_helper
from dmvc_torch.ldpc.compiled.simd import LANES, Lanes, lanes, load, maximum, multiply_add, store
from dmvc_torch.transform.constants import table

Floats = NDArray[np.float32]

_A, _B = math.sqrt(0.5), math.sqrt(2)  # their product is 1
_SIDE, _OUT, _POINTS = 6, 4, 36  # of a tile
_ROWS, _TILES = 6, 24  # tiles in the registers, and in the cache
_LEAST_PIECE = 2**17  # tiles times channels, for a thread


def convolve(features: Tensor, weight: Tensor, bias: Tensor, rectified: bool, plus: Tensor | None) -> Tensor:
    """Convolve features [B, C, H, W] with a weight [K, 9 C]; then rectify, and add. C and K are at least `LANES`."""
    (batch, channels, height, width), outputs = features.shape, len(weight)
    taps = weight.detach().view(outputs, 9, channels).permute(1, 2, 0).reshape(9, -1)
    weights = table(taps.device, taps.dtype, _of_taps) @ taps
    found = features.new_empty(batch, height, width, outputs)
    added = weights[:0] if plus is None else plus.permute(0, 2, 3, 1)
    arrays = [each.detach().reshape(-1).numpy() for each in (features.permute(0, 2, 3, 1), weights, bias, added, found)]
    tiles = batch * -(-height // _OUT) * -(-width // _OUT)
    count = max(1, min(2 * parallel.threads(), tiles * (channels + outputs) // _LEAST_PIECE))
    ends = [*(tiles * n // count // _TILES * _TILES for n in range(count)), tiles]
    shape, least = (height, width, channels, outputs), 0.0 if rectified else -math.inf
    pieces: list[Any] = [(*arrays, shape, least, *each) for each in pairwise(ends)]
    parallel.each(lambda own: _convolve(*own), pieces)
    return found.permute(0, 3, 1, 2)


def _of_taps() -> NDArray[np.float64]:
    rows = [
        np.array([1, p, p * p]) / (2 * p * p * (p * p - q * q)) for p, q in ((_A, _B), (-_A, _B), (_B, _A), (-_B, _A))
    ]
    along = np.array([[1, 0, 0], *rows, [0, 0, 1]])
    return np.kron(along, along)


@lean_helper
def _forward(source: Floats, at: int, step: int, target: Floats, to: int, stride: int) -> None:
    d0, d1, d2 = load(source, at), load(source, at + step), load(source, at + 2 * step)
    d3, d4, d5 = load(source, at + 3 * step), load(source, at + 4 * step), load(source, at + 5 * step)
    even, odd = multiply_add(d2, -_B * _B, d4), multiply_add(d1, -_B * _B, d3)
    store(target, to, multiply_add(d2, -_A * _A - _B * _B, d0 + d4))
    store(target, to + stride, multiply_add(odd, _A, even))
    store(target, to + 2 * stride, multiply_add(odd, -_A, even))
    even, odd = multiply_add(d2, -_A * _A, d4), multiply_add(d1, -_A * _A, d3)
    store(target, to + 3 * stride, multiply_add(odd, _B, even))
    store(target, to + 4 * stride, multiply_add(odd, -_B, even))
    store(target, to + 5 * stride, multiply_add(d3, -_A * _A - _B * _B, d1 + d5))


@lean_helper
def _back(source: Floats, at: int, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    m1, m2, m3, m4 = (
        load(source, at + step),
        load(source, at + 2 * step),
        load(source, at + 3 * step),
        load(source, at + 4 * step),
    )
    even_a, odd_a, even_b, odd_b = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    return (
        load(source, at) + even_a + even_b,
        multiply_add(odd_a, _A, odd_b * _B),
        multiply_add(even_a, _A**2, even_b * _B**2),
        multiply_add(odd_a, _A**3, multiply_add(odd_b, _B**3, load(source, at + 5 * step))),
    )


@lean_helper
def _enter(features: Floats, shape: Any, corner: Any, work: Floats, inputs: Floats, to: int, stride: int) -> None:
    """Transform one tile. Where the lanes do not divide the channels, the last ones overlap."""
    (height, width, channels, _), (picture, top, left) = shape, corner
    inside = top >= 1 and left >= 1 and top + _SIDE - 1 <= height and left + _SIDE - 1 <= width
    for chunk in range(0, channels, LANES):
        lane = min(chunk, channels - LANES)
        first = ((picture * height + top - 1) * width + left - 1) * channels + lane
        for x in range(_SIDE):
            if inside:
                _forward(features, first + x * channels, width * channels, work, x * LANES, _SIDE * LANES)
                continue
            for y in range(_SIDE):
                seen = 1 <= top + y <= height and 1 <= left + x <= width
                value = load(features, first + (y * width + x) * channels) if seen else lanes(0)
                store(work, (y * _SIDE + x) * LANES, value)
            _forward(work, x * LANES, _SIDE * LANES, work, x * LANES, _SIDE * LANES)
        for y in range(_SIDE):
            _forward(work, y * _SIDE * LANES, LANES, inputs, to + y * _SIDE * stride + lane, stride)


@lean_helper
def _multiply(inputs: Floats, at: int, weights: Floats, first: int, shape: Any, products: Floats, to: int) -> None:
    """Multiply `_ROWS` tiles at one point by some lanes of the weights."""
    _, _, channels, outputs = shape
    a = b = c = d = e = f = lanes(0)
    for n in range(channels):
        weight = load(weights, first + n * outputs)
        a = multiply_add(weight, inputs[np.uintp(at + n)], a)
        b = multiply_add(weight, inputs[np.uintp(at + channels + n)], b)
        c = multiply_add(weight, inputs[np.uintp(at + 2 * channels + n)], c)
        d = multiply_add(weight, inputs[np.uintp(at + 3 * channels + n)], d)
        e = multiply_add(weight, inputs[np.uintp(at + 4 * channels + n)], e)
        f = multiply_add(weight, inputs[np.uintp(at + 5 * channels + n)], f)
    store(products, to, a)
    store(products, to + outputs, b)
    store(products, to + 2 * outputs, c)
    store(products, to + 3 * outputs, d)
    store(products, to + 4 * outputs, e)
    store(products, to + 5 * outputs, f)


@lean_helper
def _leave(products: Floats, at: int, stride: int, work: Floats, shape: Any, corner: Any, rest: Any) -> None:
    (height, width, _, outputs), (picture, top, left), (bias, least, plus, found) = shape, corner, rest
    for chunk in range(0, outputs, LANES):
        lane = min(chunk, outputs - LANES)
        for x in range(_SIDE):
            column = _back(products, at + x * stride + lane, _SIDE * stride)
            for y in range(_OUT):
                store(work, (y * _SIDE + x) * LANES, column[y])
        for y in range(min(_OUT, height - top)):
            row = _back(work, y * _SIDE * LANES, LANES)
            for x in range(_OUT):
                if left + x < width:
                    to = ((picture * height + top + y) * width + left + x) * outputs + lane
                    value = maximum(least, row[x] + load(bias, lane))
                    store(found, to, value + load(plus, to) if len(plus) else value)


@lean_helper
def _corner(tile: int, shape: Any) -> tuple[int, int, int]:
    rows, columns = (shape[0] + _OUT - 1) // _OUT, (shape[1] + _OUT - 1) // _OUT
    return tile // (rows * columns), tile // columns % rows * _OUT, tile % columns * _OUT


@kernel
def _convolve(
    features: Floats,
    weights: Floats,
    bias: Floats,
    plus: Floats,
    found: Floats,
    shape: Any,
    least: float,
    start: int,
    end: int,
) -> None:
    _, _, channels, outputs = shape
    taken, given = _TILES * channels + LANES, _TILES * outputs + LANES  # one more line, so that they share no cache set
    inputs, products = np.zeros(_POINTS * taken, np.float32), np.empty(_POINTS * given, np.float32)
    work = np.empty(_POINTS * LANES, np.float32)
    for first in range(start, end, _TILES):
        count = min(_TILES, end - first)
        for n in range(count):
            _enter(features, shape, _corner(first + n, shape), work, inputs, n * channels, taken)
        for point in range(_POINTS):
            for chunk in range(0, outputs, LANES):
                lane = min(chunk, outputs - LANES)
                for n in range(0, count, _ROWS):
                    at, to = point * taken + n * channels, point * given + n * outputs + lane
                    _multiply(inputs, at, weights, point * channels * outputs + lane, shape, products, to)
        for n in range(count):
            _leave(products, n * outputs, given, work, shape, _corner(first + n, shape), (bias, least, plus, found))
