"""The `pyramid` camera. It needs only numpy, and gives the same bytes on every machine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, MID_GREY, Layout
from dmvc_torch.codecs.pyramid.quantiser import LARGEST, quantise
from dmvc_torch.codecs.wynerziv.binarisation import Indices
from dmvc_torch.codecs.wynerziv.significance import check_sparse, encode_indices, encode_values
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.stream import Stream
from dmvc_torch.transform import lifting
from dmvc_torch.transform.lifting import Plane


def encode_picture(picture: PictureInput) -> Stream:
    layout = Layout.of(picture.header)
    low, levels = find_indices(picture.array, layout)
    words, check = [encode_values(low.ravel())], check_sparse(low.ravel(), 0)
    for stage in layout.stages:
        indices = stage.take(levels[stage.level - 1])
        for run in stage.runs:
            words += encode_indices(indices[run])
            check = check_sparse(indices[run], check)
    return Stream(replace(picture.header, index_check=check), tuple(words))


def find_indices(pixels: Pixels, layout: Layout) -> tuple[Indices, list[Indices]]:
    """Transform and quantise. Returns the lowest band [C, h, w], and each level's details [3 C, h, w] from level 1."""
    planes, levels = _opponent(pixels, layout.step), []
    for level in range(1, layout.levels + 1):
        lows, details = zip(*map(lifting.analyse, planes), strict=True)
        levels.append(quantise(details).reshape(-1, *layout.size(level)))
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
