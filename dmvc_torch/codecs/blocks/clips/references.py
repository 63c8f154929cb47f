"""The reference frames of a group, and the conversion between stored frames and float planes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.media.frames import Frame
from dmvc_torch.transform.colour import MID_GREY

# Flat pictures put many values exactly between two levels, where any machine's rounding error would decide.
_OFF_THE_TIE = 1e-4


@dataclass(frozen=True)
class ReferenceFrames:
    """For each frame of a group: the decoded frames before and after it, and the other cameras' frames.

    Planes are centred on 0.
    """

    sides: list[Tensor]  # by component, [frames, 2, channels, H, W]: the frames before and after; none for a key frame
    position: Tensor  # [frames]: from 0 at the frame before to 1 at the frame after
    views: list[list[list[Tensor]]]  # for each frame and other camera, its planes by component

    @classmethod
    def of(
        cls, sides: Sequence[Sequence[Frame]], position: Sequence[float], views: Sequence[Sequence[Frame]], like: Tensor
    ) -> "ReferenceFrames":
        planes = as_planes([frame for pair in sides for frame in pair], like)
        return cls(
            [component.unflatten(0, (len(position), 2, -1)) for component in planes],
            torch.tensor(position, dtype=like.dtype).to(like.device),
            [[as_planes([frame], like) for frame in cameras] for cameras in views],
        )


def position_of(frame: int, before: int, after: int) -> float:
    return (frame - before) / (after - before) if after > before else 0.5


def as_planes(frames: Sequence[Frame], like: Tensor) -> list[Tensor]:
    """Stack frames by component, [frames * channels, H, W], with the dtype and the device of `like`."""
    return [torch.from_numpy(np.concatenate(parts)).to(like).sub_(MID_GREY) for parts in zip(*frames, strict=True)]


def as_frames(planes: list[Tensor]) -> list[Frame]:
    """The inverse of `as_planes`. From float64, all machines get the same bytes."""
    rounded = [(each + (MID_GREY + _OFF_THE_TIE)).round_().clamp_(0, 255).byte().cpu().numpy() for each in planes]
    return [list(parts) for parts in zip(*(np.split(each, len(rounded[0])) for each in rounded), strict=True)]
