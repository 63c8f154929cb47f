"""A gain and an offset that take a plane of the reference to the target's exposure."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.transform.colour import MID_GREY

_UNIT, _GAINS, _MOST_OFFSET = 128, 512, 256


@dataclass(frozen=True)
class Tone:
    gain: int = _UNIT  # around mid-grey
    offset: int = 0  # in grey levels

    @classmethod
    def between(cls, target: Tensor, reference: Tensor) -> "Tone":
        """Fit the tone that gives the reference's pixels the target's mean and spread."""
        if not target.numel():
            return cls()
        spread, mean = torch.std_mean(target.float() - MID_GREY, correction=0)
        other_spread, other_mean = torch.std_mean(reference.float() - MID_GREY, correction=0)
        gain = min(round(float(_UNIT * (spread + 1) / (other_spread + 1))), _GAINS - 1)
        return cls(gain, int((mean - other_mean * gain / _UNIT).round().clamp(-_MOST_OFFSET, _MOST_OFFSET - 1)))

    def __call__(self, plane: Tensor) -> Tensor:
        scaled = ((plane.int() - MID_GREY) * self.gain + _UNIT // 2) // _UNIT
        return (scaled + MID_GREY + self.offset).clamp_(0, 255).byte()


def code_tone(coder: RangeCoder, tone: Tone | None) -> Tone:
    gain, offset = (tone.gain, tone.offset + _MOST_OFFSET) if tone else (None, None)
    return Tone(coder.uniform(gain, _GAINS), coder.uniform(offset, 2 * _MOST_OFFSET) - _MOST_OFFSET)
