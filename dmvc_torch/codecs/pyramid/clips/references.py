"""A decoded frame as a reference for other frames and other cameras."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dmvc_torch.codecs.pyramid import analysis
from dmvc_torch.codecs.pyramid.layout import MID_GREY, Layout
from dmvc_torch.codecs.pyramid.motion import FRAMES, Timing
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.media.frames import Frame, padded_to_even
from dmvc_torch.media.pixels import Pixels


@dataclass(frozen=True)
class Reference:
    """A frame's planes [1, 3, H, W], in grey levels.

    The plain ones are the same on every machine, and all hard choices rest on them. The restored ones are only warped
    and are never rounded, so another arithmetic changes the next frame as little as it changes this one.
    """

    plain: Tensor
    restored: Tensor
    step: float = 1.0  # that it was coded with

    @classmethod
    def of(cls, indices: analysis.Pyramid, restored: Tensor, layout: Layout) -> Self:
        """Build it from a frame's indices and from the restorer's planes, which are in steps."""
        frame = [each.clamp(0, 255) for each in analysis.to_frame(restored * layout.step, layout.colour)]
        return cls(analysis.reconstruct(indices, layout.size(0)) * layout.step, analysis.from_frame(frame), layout.step)

    @classmethod
    def given(cls, frame: Frame, device: torch.device) -> Self:
        """Build it from a frame that the caller has."""
        planes = analysis.from_frame([torch.tensor(each[None]).to(device).float() for each in padded_to_even(frame)])
        return cls(planes, planes)

    def plain_luma(self) -> Pixels:
        return (self.plain[0, :1] + MID_GREY).round_().clamp_(0, 255).byte().cpu().numpy()

    def shown(self, shape: tuple[int, int, int]) -> tuple[Tensor, ...]:
        """Round the restored planes to a frame of this shape, on the host."""
        luma, *chroma = analysis.to_frame(self.restored, shape[0] > 1)
        return tuple(
            each[0].round().clamp_(0, 255).byte().cpu() for each in (luma[..., : shape[1], : shape[2]], *chroma)
        )


def views_of(references: Sequence[Reference], position: float | None, layout: Layout, device: torch.device) -> Views:
    """Gather a frame's references. With a position, the first two are frames of its own camera."""
    if not references:
        return Views(torch.zeros(1, 0, 3, *layout.size(0), device=device))
    plain, restored = (
        torch.stack([getattr(each, name) for each in references], 1).mul_(1 / layout.step)
        for name in ("plain", "restored")
    )
    finer = sum(math.log2(layout.step / each.step) for each in references[:FRAMES]) / FRAMES
    timing = None if position is None else Timing(position, finer)
    return Views(plain, layout.width == 2 * layout.height, restored=restored, timing=timing)
