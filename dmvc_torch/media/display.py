"""Between a clip's frames and pictures in RGB or grey. Only the way to pictures needs torch."""

import numpy as np

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.media.playback import Playback
from dmvc_torch.transform.ycbcr import BT601, MID_GREY, to_samples

LIMITED, FULL = 1, 2
OF_PICTURES = Playback(range=FULL, matrix=6)  # BT.601, as in JPEG
_BT709, _YCGCO = (0.2126, 0.0722), 8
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

    if len(frame) > 1 and playback.matrix != _YCGCO and (matrix := unusual_matrix(playback.matrix)):
        raise DmvcError(f"the clip has the colour matrix {matrix}, which cannot be turned into pictures; write .mkv")
    luma, *chroma = (torch.from_numpy(plane.astype(np.float32)) for plane in frame)
    chroma = [each - MID_GREY for each in chroma]
    if playback.range == LIMITED or (chroma and playback.range != FULL):
        levels = _LUMA_LEVELS if playback.matrix == _YCGCO else _CHROMA_LEVELS
        luma, chroma = (luma - _BLACK) * (255 / _LUMA_LEVELS), [each * (255 / levels) for each in chroma]
    if chroma and playback.matrix == _YCGCO:
        doubled = torch.nn.functional.interpolate(chroma[0][None], scale_factor=2, mode="bicubic")[0]
        green, orange = doubled[:, : luma.shape[1], : luma.shape[2]]
        picture = luma + torch.stack([orange - green, green, -green - orange])
    else:
        picture = from_planes([luma - MID_GREY, *chroma], matrix_of(playback.matrix, *luma.shape[1:]))
    return picture.round().clamp(0, 255).byte().numpy()


def matrix_of(code: int | None, height: int, width: int) -> tuple[float, float]:
    """Look up a colour matrix. For a clip that names none, guess as players do: BT.709 if it is large."""
    return _MATRICES.get(code or 0, _BT709 if height > 576 or width >= 1280 else BT601)


def needs_its_matrix(code: int, shape: tuple[int, ...]) -> bool:
    """Tell whether a player would guess the wrong colours for frames [C, H, W] that do not name this matrix."""
    return shape[0] == 3 and (
        unusual_matrix(code) is not None or matrix_of(code, *shape[1:]) != matrix_of(None, *shape[1:])
    )


def unusual_matrix(code: int) -> str | None:
    """Name a colour matrix that is no plain mix of red, green and blue."""
    return {8: "YCgCo", 10: "BT.2020 with constant luminance", 14: "ICtCp"}.get(
        code, f"number {code}" * (code > 9)
    ) or None
