"""The `pyramid` camera. It needs only numpy, and gives the same bytes on every machine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.pyramid.budget import cut_to_budget
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, FROM_CB_CR, MID_GREY, Layout
from dmvc_torch.codecs.pyramid.quantiser import LARGEST, quantise
from dmvc_torch.errors import damaged
from dmvc_torch.exchange.binarisation import Indices
from dmvc_torch.exchange.significance import check_sparse, plain_indices
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.stream import EMPTY_WORD, Header, StoredWord, Stream
from dmvc_torch.transform import lifting
from dmvc_torch.transform.lifting import DETAILS, Plane

__all__ = ["cut_to_budget", "encode_picture"]


@dataclass(frozen=True)
class Routines:
    """The steps that take a camera's time, so that compiled versions can stand in for them."""

    analyse: Callable[[Plane], tuple[Plane, Plane]]
    quantise: Callable[[Sequence[Plane]], Indices]


NUMPY = Routines(lifting.analyse, quantise)


def encode_picture(picture: PictureInput) -> Stream:
    layout = Layout.of(picture.header)
    return _stream(picture.header, layout, *find_indices(picture.array, layout))


def encode_frame(frame: Frame, header: Header, layout: Layout, routines: Routines) -> Stream:
    return _stream(header, layout, *find_frame_indices(frame, layout, routines))


def restaged(buffer: Stream, layout: Layout, wanted: Layout) -> Stream:
    """Form a buffer's words anew: as rateless ones, in the decoder's stages. This is the camera's work."""
    words, rateless = iter(buffer.words), buffer.header.rateless
    low = _unpacked(next(words), layout.lowest) if rateless else plain_indices(EMPTY_WORD, next(words), layout.lowest)
    levels = [
        np.zeros((DETAILS * layout.channels_of(n), *layout.size(n)), np.int16) for n in range(1, layout.levels + 1)
    ]
    check = check_sparse(low, 0)
    for stage in layout.stages:
        if rateless:
            indices = np.concatenate([_unpacked(next(words), each.stop - each.start) for each in stage.words])
        else:
            indices = np.concatenate(
                [plain_indices(next(words), next(words), run.stop - run.start) for run in stage.runs]
            )
        stage.put(levels[stage.level - 1], indices)
        check = stage.check(indices, check)
    if check != buffer.header.index_check:
        raise damaged("its indices do not have their checksum")
    return _stream(buffer.header, wanted, low, levels)


def _unpacked(word: StoredWord, count: int) -> Indices:
    indices = Sparse.unpack(word.packed, word.planes).dense(np.int16) if word.planes else np.zeros(count, np.int16)
    if len(indices) != count:
        raise damaged("a word does not have the length of its indices")
    return indices


def _stream(header: Header, layout: Layout, low: Indices, levels: list[Indices]) -> Stream:
    words, check = [Sparse.of(low.ravel()).word()], check_sparse(low.ravel(), 0)
    for stage in layout.stages:
        indices = stage.take(levels[stage.level - 1])
        words += [Sparse.of(indices[each]).word() for each in stage.words]
        check = stage.check(indices, check)
    return Stream(replace(header, index_check=check, rateless=True), tuple(words))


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
