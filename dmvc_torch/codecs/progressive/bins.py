"""The quantisation bins that the decoded stages have fixed, and the distance of candidates from them."""

from dataclasses import dataclass

import torch
from torch import Tensor

_SLACK = 0.5  # of half a bin: a candidate this close to the bin's centre counts as a perfect match


@dataclass(frozen=True)
class DecodedBins:
    """Bins [channels, 64, rows, columns]. The first `bands` bands are known, the DC only where `dc_known` is 1."""

    lower: Tensor
    upper: Tensor
    dc_known: Tensor  # [rows, columns]
    bands: int
    step: float

    def every(self, stride: int) -> "DecodedBins":
        """Keep every stride-th block, down and across."""
        lower, upper, dc_known = (each[..., ::stride, ::stride] for each in (self.lower, self.upper, self.dc_known))
        return DecodedBins(lower, upper, dc_known, self.bands, self.step)

    def of_frames(self, frames: int) -> list["DecodedBins"]:
        """Split channels that belong to several frames into each frame's bins."""
        parts = zip(self.lower.chunk(frames), self.upper.chunk(frames), strict=True)
        return [DecodedBins(lower, upper, self.dc_known, self.bands, self.step) for lower, upper in parts]

    def centre(self, bands: slice) -> Tensor:
        return (self.lower[:, bands] + self.upper[:, bands]) / 2

    def slack(self, bands: slice) -> Tensor:
        return (self.upper[:, bands] - self.lower[:, bands]) * (_SLACK / 2)

    def squared_miss(self, bands: slice, candidates: Tensor) -> Tensor:
        """How far candidates [channels, bands, k, rows, columns] are from the bins, summed to [k, rows, columns]."""
        return self._squares(bands, candidates).sum((0, 1)) * self.dc_known

    def squared_misses(self, bands: slice, candidates: Tensor) -> Tensor:
        """Do as `squared_miss` does for each channel, where those are frames: [frames, k, rows, columns]."""
        return self._squares(bands, candidates).sum(1) * self.dc_known

    def _squares(self, bands: slice, candidates: Tensor) -> Tensor:
        miss = (candidates - self.centre(bands)[:, :, None]).abs_().sub_(self.slack(bands)[:, :, None]).relu_()
        return miss.pow_(2)

    def informative(self, prediction: Tensor) -> Tensor:
        """Where the bin's centre is a fair target for a fit: not where a prediction [..., bands, rows, columns]
        and the coefficient both lie in the zero bin of an AC band, which would pull all detail toward 0."""
        bands = slice(0, prediction.shape[-3])
        both_zero = (self.centre(bands) == 0) & (prediction.abs() < self.upper[:, bands])
        is_dc = torch.arange(bands.stop, device=prediction.device).view(-1, 1, 1) == 0
        return (is_dc | ~both_zero) * self.dc_known
