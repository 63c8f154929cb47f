"""The `pyramid` camera. It needs only numpy, and gives the same bytes on every machine."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.pyramid.generations import OF_THE_CAMERA
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, FROM_CB_CR, MID_GREY, Layout
from dmvc_torch.codecs.pyramid.quantiser import LARGEST, quantise
from dmvc_torch.errors import damaged
from dmvc_torch.exchange.binarisation import Indices
from dmvc_torch.exchange.families import FamilyChoice
from dmvc_torch.exchange.significance import Parity, check_sparse, encode_indices, encode_values, plain_indices
from dmvc_torch.ldpc.hashed import HashedGraph
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.stream import EMPTY_WORD, Header, Stream
from dmvc_torch.transform import lifting
from dmvc_torch.transform.lifting import DETAILS, Plane


@dataclass(frozen=True)
class Routines:
    """The steps that take a camera's time, so that compiled versions can stand in for them."""

    analyse: Callable[[Plane], tuple[Plane, Plane]]
    quantise: Callable[[Sequence[Plane]], Indices]
    parity: Parity


NUMPY = Routines(lifting.analyse, quantise, HashedGraph.parity)


def encode_picture(picture: PictureInput) -> Stream:
    layout = Layout.of(picture.header)
    return _stream(picture.header, layout, *find_indices(picture.array, layout))


def encode_frame(frame: Frame, header: Header, layout: Layout, routines: Routines) -> Stream:
    return _stream(header, layout, *find_frame_indices(frame, layout, routines), parity=routines.parity)


def restaged(buffer: Stream, layout: Layout, wanted: Layout, families: FamilyChoice) -> Stream:
    """Form a buffer's words anew, for a decoder of other stages or families. This is the camera's work."""
    words, size = iter(buffer.words), layout.size(layout.levels)
    low = plain_indices(EMPTY_WORD, next(words), layout.channels * math.prod(size))
    levels = [
        np.zeros((DETAILS * layout.channels_of(n), *layout.size(n)), np.int16) for n in range(1, layout.levels + 1)
    ]
    check = check_sparse(low, 0)
    for stage in layout.stages:
        runs = [plain_indices(next(words), next(words), run.stop - run.start) for run in stage.runs]
        stage.put(levels[stage.level - 1], np.concatenate(runs))
        check = reduce(lambda so_far, run: check_sparse(run, so_far), runs, check)
    if check != buffer.header.index_check:
        raise damaged("its indices do not have their checksum")
    return _stream(buffer.header, wanted, low, levels, families)


def _stream(
    header: Header,
    layout: Layout,
    low: Indices,
    levels: list[Indices],
    families: FamilyChoice = OF_THE_CAMERA.families,
    parity: Parity = NUMPY.parity,
) -> Stream:
    words, check = [encode_values(low.ravel(), families, parity)], check_sparse(low.ravel(), 0)
    for stage in layout.stages:
        indices = stage.take(levels[stage.level - 1])
        for run in stage.runs:
            words += encode_indices(indices[run], families, parity)
            check = check_sparse(indices[run], check)
    return Stream(replace(header, index_check=check), tuple(words))


def find_indices(pixels: Pixels, layout: Layout) -> tuple[Indices, list[Indices]]:
    """Transform and quantise. Returns the lowest band [C, h, w], and each level's details [3 C, h, w] from level 1."""
    return _quantised(_opponent(pixels, layout.step), layout, NUMPY)


def find_frame_indices(frame: Frame, layout: Layout, routines: Routines = NUMPY) -> tuple[Indices, list[Indices]]:
    """Do as `find_indices` does for a clip's own planes. Chroma joins as the low band of level 1."""
    luma, scale = lifting.phases_of(frame[0][0]).astype(np.float32, order="C"), np.float32(1 / layout.step)
    luma -= MID_GREY
    luma *= scale
    chroma = []
    for blue, red in (each.astype(np.float32) - MID_GREY for each in frame[1:]):
        chroma = [(blue * np.float32(first) + red * np.float32(second)) * scale for first, second in FROM_CB_CR]
    return _quantised([luma], layout, routines, chroma)


def _quantised(
    planes: Iterable[Plane], layout: Layout, routines: Routines, halved: Sequence[Plane] = ()
) -> tuple[Indices, list[Indices]]:
    levels = []
    for level in range(1, layout.levels + 1):
        lows, details = zip(*map(routines.analyse, planes), strict=True)
        levels.append(routines.quantise(details).reshape(-1, *layout.size(level)))
        lows = (*lows, *halved) if level == 1 else lows
        planes = (lifting.phases_of(each).copy() for each in lows)
    return np.rint(np.stack(lows)).clip(-LARGEST, LARGEST).astype(np.int16), levels


def _opponent(pixels: Pixels, step: float) -> Iterator[Plane]:
    """Yield the phases of luma and of each chroma, in steps."""
    channels = [lifting.phases_of(each).copy().astype(np.int16) for each in pixels]
    if len(channels) == 1:
        sums = [3 * (channels[0] - MID_GREY)]
    else:
        red, green, blue = channels
        outer = red + blue
        sums = [outer + green - 3 * MID_GREY, red - blue, outer - green - green]
    for each, gain in zip(sums, CHANNEL_GAINS, strict=False):
        plane = each.astype(np.float32)
        plane *= np.float32(gain / step)
        yield plane
