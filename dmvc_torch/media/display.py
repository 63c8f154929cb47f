"""Between a clip's frames and pictures in RGB or grey. Only the way to pictures needs torch."""

import numpy as np

from dmvc_torch.errors import notice
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.media.playback import Playback
from dmvc_torch.transform.ycbcr import BT601, MID_GREY, to_samples

LIMITED, FULL = 1, 2
OF_PICTURES = Playback(range=FULL, matrix=6)  # BT.601, as in JPEG
_BT709 = (0.2126, 0.0722)
# The shares of red and blue in luma, by the matrix's code in ITU-T H.273.
_MATRICES = {1: _BT709, 4: (0.3, 0.11), 5: BT601, 6: BT601, 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
_BLACK, _LUMA_LEVELS, _CHROMA_LEVELS = 16, 219, 224  # of the limited range


def from_picture(pixels: Pixels) -> Frame:
    """Convert a picture to a frame in the colours of `OF_PICTURES`."""
    return [pixels] if len(pixels) == 1 else to_samples(pixels)


def to_picture(frame: Frame, playback: Playback) -> Pixels:
    """Convert a frame as a player does. Where the clip names no range, colour is limited and grey is full."""
    import torch

    from dmvc_torch.transform.colour import from_planes

    if len(frame) > 1 and (matrix := unusual_matrix(playback.matrix)):
        notice(f"the clip has the colour matrix {matrix}, so the colours of its pictures are wrong")
    luma, *chroma = (torch.from_numpy(plane.astype(np.float32)) for plane in frame)
    chroma = [each - MID_GREY for each in chroma]
    if playback.range == LIMITED or (chroma and playback.range != FULL):
        luma, chroma = (luma - _BLACK) * (255 / _LUMA_LEVELS), [each * (255 / _CHROMA_LEVELS) for each in chroma]
    picture = from_planes([luma - MID_GREY, *chroma], matrix_of(playback.matrix, *luma.shape[1:]))
    return picture.round().clamp(0, 255).byte().numpy()


def matrix_of(code: int | None, height: int, width: int) -> tuple[float, float]:
    """Look up a colour matrix. For a clip that names none, guess as players do: BT.709 if it is large."""
    return _MATRICES.get(code or 0, _BT709 if height > 576 or width >= 1280 else BT601)


def unusual_matrix(code: int) -> str | None:
    """Name a colour matrix that is no plain mix of red, green and blue, and which nothing here converts."""
    return {8: "YCgCo", 10: "BT.2020 with constant luminance", 14: "ICtCp"}.get(
        code, f"number {code}" * (code > 9)
    ) or None
