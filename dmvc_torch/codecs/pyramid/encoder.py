"""The `pyramid` camera. It needs only numpy, and gives the same bytes on every machine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.pyramid.budget import cut_to_budget
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.fidelity import file_reaching
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, FROM_CB_CR, MID_GREY, Layout
from dmvc_torch.codecs.pyramid.plain import finest_for, plain_picture
from dmvc_torch.codecs.pyramid.quantiser import LARGEST, quantise
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.stream import Stream
from dmvc_torch.transform import lifting
from dmvc_torch.transform.lifting import Plane

__all__ = ["cut_to_budget", "encode_picture", "synthesise_picture"]

_STRIP = 2**15  # pixels of each row parity


@dataclass(frozen=True)
class Routines:
    """The steps that take a camera's time, so that compiled versions can stand in for them."""

    analyse: Callable[[Plane], None]
    quantise: Callable[[Plane], Sparse]


NUMPY = Routines(lifting.analyse, quantise)


def encode_picture(picture: PictureInput, psnr: float | None = None) -> Stream:
    header, pixels = picture.header, picture.array

    def quantised(quality: int) -> Quantised:
        return find_indices(pixels, Layout.of(replace(header, quality=quality)))

    if psnr is None:
        return quantised(header.quality).file(header)
    return file_reaching(psnr, pixels, header, quantised, plain_picture, picture.name)[0]


def synthesise_picture(buffer: Stream, scale: int) -> Pixels:
    return plain_picture(Quantised.of(buffer, Layout.of(buffer.header), finest_for(scale)), scale)


def find_indices(pixels: Pixels, layout: Layout) -> Quantised:
    """Transform and quantise."""
    return _quantised(_opponent(pixels, layout.step), layout, NUMPY)


def find_frame_indices(frame: Frame, layout: Layout, routines: Routines = NUMPY) -> Quantised:
    """Do as `find_indices` does for a clip's own planes. Chroma joins as the low band of level 1."""
    luma, scale = lifting.phases_of(frame[0]).astype(np.float32, order="C"), np.float32(1 / layout.step)
    luma -= MID_GREY
    luma *= scale
    chroma = []
    for blue, red in (each.astype(np.float32) - MID_GREY for each in frame[1:]):
        chroma = [(blue * np.float32(first) + red * np.float32(second)) * scale for first, second in FROM_CB_CR]
    return _quantised(luma, layout, routines, chroma)


def _quantised(phases: Plane, layout: Layout, routines: Routines, halved: Sequence[Plane] = ()) -> Quantised:
    levels = []
    for level in range(1, layout.levels + 1):
        routines.analyse(phases)
        bands = phases.reshape(len(phases), -1, *layout.size(level))
        levels.append(routines.quantise(bands[:, 1:]))
        low = np.stack([bands[0, 0], *halved]) if halved and level == 1 else bands[:, 0]
        phases = lifting.phases_of(low).copy()
    return Quantised(layout, (Sparse.of(np.rint(low).clip(-LARGEST, LARGEST).ravel()), *levels[::-1]))


def _opponent(pixels: Pixels, step: float) -> Plane:
    """Compute the phases of luma and of each chroma, in steps. Strips keep the sums in the cache."""
    channels, height, width = pixels.shape
    phases, rows = np.empty((channels, 2, 2, (height + 1) // 2, (width + 1) // 2), np.float32), _STRIP // width + 1
    for top in range(0, phases.shape[3], rows):
        own = lifting.phases_of(pixels[:, 2 * top : 2 * (top + rows)]).astype(np.int16, order="C")
        if channels == 1:
            sums = [3 * (own[0] - MID_GREY)]
        else:
            outer = own[0] + own[2]
            sums = [outer + own[1] - 3 * MID_GREY, own[0] - own[2], outer - own[1] - own[1]]
        for each, gain, plane in zip(sums, CHANNEL_GAINS, phases, strict=False):
            np.multiply(each, np.float32(gain / step), plane[:, :, top : top + rows])
    return phases
