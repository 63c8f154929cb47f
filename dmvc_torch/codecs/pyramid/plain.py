"""The plain synthesis of indices, in numpy: a camera's own view of its file. `analysis` has its tensor version."""

from collections.abc import Iterable, Iterator

import numpy as np
from PIL import Image

from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import CHANNEL_GAINS, FROM_CB_CR, MID_GREY, TILE_SIDES
from dmvc_torch.codecs.pyramid.quantiser import CENTROID
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.transform import lifting, secondary
from dmvc_torch.transform.lifting import DETAILS, Plane


def finest_for(scale: int) -> int:
    """Name the finest level that a picture at 1 / scale of the size needs."""
    return scale.bit_length()


def plain_picture(indices: Quantised, scale: int = 1) -> Pixels:
    """Return uint8 [C, H, W]. Levels that the indices lack count as 0."""
    step = indices.layout.step
    grey, *chromas = (
        own * np.float32(step / gain) for own, gain in zip(_planes(indices, scale), CHANNEL_GAINS, strict=False)
    )
    grey = grey * np.float32(1 / 3) + MID_GREY
    if not chromas:
        return _as_pixels([grey], scale)
    half, magenta = chromas[0] * np.float32(0.5), chromas[1]
    outer = grey + magenta * np.float32(1 / 6)
    return _as_pixels([outer + half, grey - magenta * np.float32(1 / 3), outer - half], scale)


def plain_frame(indices: Quantised, shape: tuple[int, int, int], scale: int = 1) -> Frame:
    """Do the same for a clip's frame of this shape."""
    luma, *chromas = (each * np.float32(indices.layout.step) for each in _planes(indices, scale))
    frame, gain = [_as_pixels([luma[: shape[1], : shape[2]] + MID_GREY], scale)], sum(n**2 for n in FROM_CB_CR[0])
    if chromas:
        turned = (chromas[0] * np.float32(a / gain) + chromas[1] * np.float32(b / gain) for a, b in FROM_CB_CR)
        frame.append(_as_pixels((each + MID_GREY for each in turned), scale))
    return frame


def low_band(indices: Quantised, level: int) -> Plane:
    """Return luma's low band of a level, in steps."""
    return next(_planes(indices, 2**level, level))


def _planes(indices: Quantised, scale: int, last: int = 0) -> Iterator[Plane]:
    """Yield each channel in steps, from the levels that a scale needs. The chroma of a frame ends at half the size."""
    layout, (lowest, *levels) = indices.layout, indices.levels[: max(1, indices.layout.levels + 2 - finest_for(scale))]
    for channel, low in enumerate(lowest.dense().astype(np.float32).reshape(-1, *layout.size(layout.levels))):
        for done, level in enumerate(range(layout.levels, max(last, bool(channel and layout.subsampled)), -1)):
            phases = np.zeros((1 + DETAILS, *low.shape), np.float32)
            phases[0], count = low, DETAILS * low.size
            if done < len(levels):
                own = levels[done].between(channel * count, (channel + 1) * count)
                phases[1:].ravel()[own.places] = own.values + np.copysign(CENTROID, own.values)
                if (modes := indices.modes_of(level)) is not None:
                    secondary.transform(phases[None, 1:], modes, TILE_SIDES[level - 1], inverse=True)
            low = lifting.synthesise(phases.reshape(1, 2, 2, *low.shape), layout.size(level - 1))[0]
        yield low


def _as_pixels(planes: Iterable[Plane], scale: int) -> Pixels:
    """A smaller picture is the mean of squares. The low band itself would lie nearly half a pixel aside."""
    rounded = (np.rint(each).clip(0, 255).astype(np.uint8) for each in planes)
    return np.stack([np.asarray(Image.fromarray(each).reduce(scale)) if scale > 1 else each for each in rounded])
