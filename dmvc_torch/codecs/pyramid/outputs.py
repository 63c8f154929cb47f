"""A batch's restored pictures, with the match that they rest on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid.analysis import from_opponent
from dmvc_torch.codecs.pyramid.layout import Layout

BLOCK_LEVEL = 3  # results are reported for blocks of 8x8 pixels


@dataclass(frozen=True)
class Outputs:
    """What is asked of one picture is computed for all, so that a batch launches no more than a picture does."""

    layouts: Sequence[Layout]
    planes: Tensor  # [B, 3, H, W], in steps
    match: tuple[Tensor, Tensor] | None = None  # the flows [B * references, hypotheses, 2, h, w], and their posterior
    _shifts: dict[tuple[int, ...], tuple[Tensor, Tensor]] = field(default_factory=dict)

    def part(self, place: int) -> "Outputs":
        """Copy one picture's, which keeps no other alive."""
        own = slice(place, place + 1)
        match = self.match and (self.match[0].unflatten(0, (len(self.planes), -1))[place], self.match[1][own])
        return Outputs(self.layouts[own], self.planes[own].clone(), match and (match[0].clone(), match[1].clone()))

    @property
    def references(self) -> int:
        return 0 if self.match is None else len(self.match[0]) // len(self.planes)

    @cached_property
    def pixels(self) -> Tensor:
        """The pictures, uint8 [B, C, H, W]."""
        steps = [each.step for each in self.layouts]
        return from_opponent(self.planes, steps, self.layouts[0].colour).round_().clamp_(0, 255).byte()

    @cached_property
    def on_host(self) -> np.ndarray:
        return self.pixels.cpu().numpy()

    def shifts(self, place: int, numbers: Sequence[int], count: int) -> tuple[Tensor, Tensor]:
        """Summarise the match for each reference and block: its mean shift in pixels, and its share.

        numbers: for each of the state's references, which of so many it stands for.
        """
        if (key := (count, *numbers)) not in self._shifts:
            layout, pictures = self.layouts[0], len(self.planes)
            sums = self.planes.new_zeros(pictures, count, 3, *layout.size(BLOCK_LEVEL))
            if numbers and self.match is not None:
                flows = self.match[0].unflatten(0, (pictures, -1))
                weights = self.match[1].view_as(flows[:, :, :, :1]) + 1e-6
                both = torch.cat([2 * flows * weights, weights], 3).sum(2)
                for number, own in zip(
                    numbers,
                    to_blocks(both.flatten(0, 2), 1, layout).view(*both.shape[:3], *sums.shape[3:]).unbind(1),
                    strict=True,
                ):
                    sums[:, number] += own
            self._shifts[key] = sums[:, :, :2] / sums[:, :, 2:].clamp(min=1e-9), sums[:, :, 2].clamp(max=1)
        shifts, shares = self._shifts[key]
        return shifts[place].clone(), shares[place].clone()


def to_blocks(planes: Tensor, level: int, layout: Layout) -> Tensor:
    """Average or repeat planes [N, h, w] of a level, to the size of the blocks."""
    rows, columns = layout.size(BLOCK_LEVEL)
    if level <= BLOCK_LEVEL:
        return functional.avg_pool2d(planes, 2 ** (BLOCK_LEVEL - level), ceil_mode=True)
    return functional.interpolate(planes[None], scale_factor=2 ** (level - BLOCK_LEVEL))[0, :, :rows, :columns]
