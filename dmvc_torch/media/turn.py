"""The rotation and mirroring that a video file asks a player for."""

from dataclasses import dataclass, replace

import av
import numpy as np

from dmvc_torch.media.frames import Frame
from dmvc_torch.media.playback import Playback


@dataclass(frozen=True)
class Turn:
    """What a display matrix does to the planes."""

    transposed: bool = False
    down: int = 1  # -1 flips, after the transposition
    across: int = 1

    @classmethod
    def of(cls, picture: av.VideoFrame) -> "Turn":
        matrix = picture.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return cls()
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()  # x' = a x + c y, y' = b x + d y
        transposed = abs(b) > abs(a)
        return cls(transposed, *(-1 if each < 0 else 1 for each in ((b, c) if transposed else (d, a))))

    def upright(self, frame: Frame) -> Frame:
        turned = (each.transpose(0, 2, 1) if self.transposed else each for each in frame)
        return [np.ascontiguousarray(each[:, :: self.down, :: self.across]) for each in turned]

    def stored(self, frame: Frame) -> Frame:
        """Undo `upright`."""
        flipped = (each[:, :: self.down, :: self.across] for each in frame)
        return [np.ascontiguousarray(each.transpose(0, 2, 1) if self.transposed else each) for each in flipped]

    def playback(self, stored: Playback) -> Playback:
        """Turn the shape of the pixels too."""
        return replace(stored, pixel_aspect=1 / stored.pixel_aspect) if self.transposed else stored
