"""The kernel of `blur`, in float64. It works on each row's Fourier series, of which a wide blur keeps few terms."""

import numpy as np

from dmvc_torch.ldpc.compiled.jit import kernel, unordered_helper
from dmvc_torch.sphere.kernels.functions import Array


@kernel
def filter_series(series: Array, taps: Array, response: Array) -> None:
    """Filter series [pictures, rows, 2 * frequencies], with real and imaginary parts in turn, in place.

    taps: along a meridian, from the centre outwards, an even number of them; each weighs the rows to both sides.
    response: [rows, 2 * kept], along each parallel. Higher frequencies become 0.
    """
    (rows, kept), margin = response.shape, len(taps) - 1
    tall, total = np.empty((rows + 2 * margin, kept)), np.empty(kept)
    half_turn = 1.0 - (np.arange(kept) & 2)  # it negates the odd frequencies
    for picture in series:
        for place in range(len(tall)):
            row = (place - margin) % (2 * rows)
            line, source = tall[place], picture[min(row, 2 * rows - 1 - row)]
            for n in range(kept):
                line[n] = source[n] if row < rows else source[n] * half_turn[n]
        for row in range(rows):
            total[:] = 0
            for tap in range(0, len(taps), 2):
                _add_two_taps(total, tall, row + margin, tap, taps[tap], taps[tap + 1])
            out, gain = picture[row], response[row]
            for n in range(kept):
                out[n] = total[n] * gain[n]
            out[kept:] = 0


@unordered_helper
def _add_two_taps(total: Array, tall: Array, centre: int, tap: int, near: float, far: float) -> None:
    a, b, c, d = (
        np.uint32(centre - tap),
        np.uint32(centre + tap),
        np.uint32(centre - tap - 1),
        np.uint32(centre + tap + 1),
    )
    for n in range(len(total)):
        total[n] += near * (tall[a, n] + tall[b, n]) + far * (tall[c, n] + tall[d, n])
