"""From pixels to indices, in numpy. `analysis` has the tensor version, and `kernels` a compiled one."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, FROM_CB_CR, MARGINS, MID_GREY, TILE_SIDES, Layout
from dmvc_torch.codecs.pyramid.quantiser import LARGEST, Quantiser
from dmvc_torch.ldpc.compiled import is_available
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.packing import Sparse, even_runs
from dmvc_torch.transform import lifting, secondary
from dmvc_torch.transform.lifting import REACH, Plane
from dmvc_torch.transform.secondary import Modes

_STRIP = 2**16  # positions of a band, so that a strip stays in the cache
# Once glibc has freed a block of this size, it keeps as much freed memory for the next arrays. Else it returns theirs
# to the system after each strip, and a third of the time goes to page faults. The block itself is never touched.
_KEPT_BYTES = 2**24
_COMPILED_FROM = 50_000_000  # pixels: by then, numpy has lost about the time that Numba takes to load

Rows = Callable[[slice], Plane]  # from some rows of a level's input to their phases, which may be overwritten
Adapt = Callable[[Plane], None]  # takes the details [C, 3, h, w] of the next rows through any secondary transform


@dataclass(frozen=True)
class Routines:
    """The steps that take a camera's time, so that compiled versions can stand in for them."""

    opponent: Callable[[Pixels, float], Plane]
    split: Callable[[Rows, tuple[int, int], Adapt], tuple[Plane, Sparse]]


def opponent(pixels: Pixels, step: float) -> Plane:
    """Compute the phases of luma and of each chroma, in steps."""
    own = lifting.pixel_phases(pixels)
    if len(own) == 1:
        sums = [3 * (own[0] - MID_GREY)]
    else:
        outer = own[0] + own[2]
        sums = [outer + own[1] - 3 * MID_GREY, own[0] - own[2], outer - own[1] - own[1]]
    phases = lifting.aligned(own.shape)
    for each, gain, plane in zip(sums, CHANNEL_GAINS, phases, strict=False):
        plane[:] = each
        plane *= np.float32(gain / step)
    return phases


def split(phases_of: Rows, size: tuple[int, int], adapt: Adapt) -> tuple[Plane, Sparse]:
    """Transform and quantise one level, in strips that overlap. Returns its low band [C, h, w], and its indices."""
    lows, quantiser, side = [], None, max(TILE_SIDES)
    for tiles in even_runs(0, -(-size[0] // side), _STRIP // size[1] // side):
        rows = slice(side * tiles.start, min(side * tiles.stop, size[0]))
        first = max(rows.start - REACH, 0)
        lifting.analyse(phases := phases_of(slice(2 * first, 2 * (rows.stop + REACH))))
        bands = phases.reshape(len(phases), 4, -1, size[1])[:, :, rows.start - first : rows.stop - first]
        adapt(bands[:, 1:])
        (quantiser := quantiser or Quantiser(len(bands), size)).add(rows.start, bands[:, 1:])
        lows.append(bands[:, 0].copy())
    assert quantiser is not None
    return np.concatenate(lows, 1), quantiser.indices()


NUMPY = Routines(opponent, split)


def fastest_routines(pixels_so_far: int = 0) -> Routines:
    """Take the kernels if Numba is loaded anyway, or once a clip has gone on for long enough."""
    if (pixels_so_far < _COMPILED_FROM and "numba" not in sys.modules) or not is_available(quiet=True):
        return NUMPY
    from dmvc_torch.codecs.pyramid import kernels

    return kernels.COMPILED


def find_indices(pixels: Pixels, layout: Layout, routines: Routines = NUMPY) -> Quantised:
    """Transform and quantise."""
    return _quantised(lambda rows: routines.opponent(pixels[:, rows], layout.step), layout, routines)


def find_frame_indices(frame: Frame, layout: Layout, routines: Routines = NUMPY) -> Quantised:
    """Do as `find_indices` does for a clip's own planes. Chroma joins as the low band of level 1."""
    scale, chroma = np.float32(1 / layout.step), []

    def luma(rows: slice) -> Plane:
        phases = lifting.pixel_phases(frame[0][:, rows]).astype(np.float32)
        phases -= MID_GREY
        phases *= scale
        return phases

    for blue, red in (each.astype(np.float32) - MID_GREY for each in frame[1:]):
        chroma = [(blue * np.float32(first) + red * np.float32(second)) * scale for first, second in FROM_CB_CR]
    return _quantised(luma, layout, routines, chroma)


def _quantised(phases_of: Rows, layout: Layout, routines: Routines, halved: Sequence[Plane] = ()) -> Quantised:
    np.empty(_KEPT_BYTES, np.uint8)
    levels, modes = [], list[Sparse | None]()
    for level in range(1, layout.levels + 1):
        chosen: list[Modes] = []
        low, indices = routines.split(phases_of, layout.size(level), partial(_adapt, chosen, layout, level))
        low = np.stack([low[0], *halved]) if halved and level == 1 else low
        phases_of = partial(_phases, low)
        levels.append(indices)
        modes.append(Sparse.of(np.concatenate(chosen, 1).ravel()) if chosen else None)
    return Quantised(layout, (Sparse.of(np.rint(low).clip(-LARGEST, LARGEST).ravel()), *levels[::-1]), (*modes[::-1],))


def _adapt(chosen: list[Modes], layout: Layout, level: int, details: Plane) -> None:
    if layout.tiles(level):
        chosen.append(secondary.choose(details[0], TILE_SIDES[level - 1], MARGINS[level - 1]))
        secondary.transform(details, chosen[-1], TILE_SIDES[level - 1])


def _phases(planes: Plane, rows: slice) -> Plane:
    own = lifting.phases_of(planes[:, rows])
    (phases := lifting.aligned(own.shape))[:] = own
    return phases
