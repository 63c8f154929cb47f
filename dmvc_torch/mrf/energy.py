"""The terms of a field's energy."""

import math
from dataclasses import dataclass

from torch import Tensor

from dmvc_torch.mrf.propagation import Number


@dataclass(frozen=True)
class Robust:
    """weight * -ln((1 - floor) * exp(-|x| / scale) + floor): the paper's eq. 4 and 5. Any field may be a tensor."""

    scale: Number
    floor: Number
    weight: Number = 1.0

    def __call__(self, difference: Tensor) -> Tensor:
        return ((difference.abs() / -self.scale).exp() * (1 - self.floor) + self.floor).log() * -self.weight

    @property
    def slope(self) -> Number:
        return self.weight / self.scale

    @property
    def ceiling(self) -> Number:
        """The term's limit. With it and `slope`, `propagate` at a temperature of `weight` has this very term."""
        odds = (1 - self.floor) / self.floor
        return self.weight * (odds.log() if isinstance(odds, Tensor) else math.log(odds))


@dataclass(frozen=True, kw_only=True)
class Energy:
    """What stereo and motion minimise. The defaults were found by a coordinate search on the training scenes."""

    pixel: Robust = Robust(8.0, 0.1, 0.3)  # of the Birchfield-Tomasi dissimilarity, in grey levels
    pattern: Robust | None = Robust(0.095, 0.05)  # of the share of neighbours that compare otherwise with the pixel
    smoothness: Robust = Robust(0.6, 0.01)  # of the difference between neighbouring labels
    across_segments: Number = 0.25  # the weight of the smoothness between mean-shift segments; 1 leaves the cue out
    temperature: float = 0.0  # 0 is max-product. Above it is sum-product, through which gradients flow
    iterations: int = 2  # at each level


PAPER = Energy(pixel=Robust(8.0, 0.01), pattern=None, smoothness=Robust(0.6, 0.05), iterations=5)
