"""What a decoder reports."""

from dataclasses import dataclass, field

from torch import Tensor

from dmvc_torch.sideinfo.posterior import Match


@dataclass(frozen=True)
class DecodeResult:
    """A verified picture, and what it cost."""

    image: Tensor = field(repr=False)  # uint8 [C, H, W]
    received: bytes = field(repr=False)  # decodes alone, with the references; its size is the rate
    requests: int  # over the feedback channel; 0 when a received stream is decoded again
    disparity: Tensor = field(repr=False)  # [references, 2, rows, columns]: each 8x8 block's shift, x and y in pixels
    share: Tensor = field(repr=False)  # [references, rows, columns]: the posterior of each reference; the rest is none

    @property
    def bits_per_pixel(self) -> float:
        return 8 * len(self.received) / self.image[0].numel()


@dataclass(frozen=True)
class Step:
    """One word has been decoded."""

    done: int
    total: int
    stage: str
    bits: int  # parity, plain bits and CRC
    ideal_bits: float  # an estimate: what a perfect code would need with the side information before any parity
    matches: list[Match] = field(repr=False)  # for the current tile, one per reference; `geometric` has none
