"""Motion between a camera's frames. The two reference frames are sharp, so they tell more than the decoded low band.

A sample's flows into the frames at the times 0 and 1 are `deviation + (time - position) * span`. The span comes from
comparing those frames with each other, a level finer than what is decoded. Only the deviation from a steady motion has
to come from the low band, and it is smooth. Nothing here is a hard choice, so it can use restored frames.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.blending import Blender, derivatives
from dmvc_torch.codecs.pyramid.generations import Sizes
from dmvc_torch.codecs.pyramid.matcher import solve_in_windows
from dmvc_torch.codecs.pyramid.references import warp
from dmvc_torch.sideinfo.exact import box_mean, doubled, neighbours, positions, sample
from dmvc_torch.sideinfo.unet import Convolution

FRAMES = 2  # references of a frame
COARSEST = 4  # level. Above it, frames are matched as views are
_ROUNDS, _DISTANCES = 2, (1, 3, 9)
_CLUES, _CONDITIONS = 16, 6
_OUTPUTS = (2, 2 * FRAMES, 3, 4 * len(_DISTANCES), 4 * len(_DISTANCES), 2 * FRAMES)  # see `Motion._round`
_NOISE = 0.05  # squared steps: the least variance of an error
_LEAST_ANCHOR = 0.01  # of the data term, which bounds the condition number


@dataclass(frozen=True)
class Timing:
    """How a frame stands to its two reference frames."""

    position: float  # in time, with those at 0 and at 1. Beyond 1, both are in the past
    finer: float  # log2 of its step over theirs


@dataclass(frozen=True)
class Frames:
    """One level of B frames: luma, in quantiser steps."""

    low: Tensor  # [B, 1, h, w], decoded
    lows: Tensor  # [2 B, 1, about 2 h, about 2 w]: the references' low bands, at twice the sampling rate
    finer: Tensor  # the same of the next finer level, as `warp` takes it
    level: int
    step: float
    period: float | None  # as in `Pair`
    timing: Timing


@dataclass(frozen=True)
class _Match:
    """Flows [B, 2, 2, h, w] into both frames, and the normal equations of `_terms` at them."""

    flows: Tensor
    between: Tensor  # [B, 6, h, w]: of the span
    towards: Tensor  # [B, 2, 6, h, w]: of each flow


class Motion(nn.Module):
    """Gauss-Newton steps on the span and the deviation, in windows and with weights that a small network chooses."""

    def __init__(self, sizes: Sizes = Sizes()) -> None:
        super().__init__()
        width = sizes.motion
        self.blender = Blender()  # frames want other settings than views
        self.condition = nn.Linear(_CONDITIONS, width)
        self.layers = nn.ModuleList(Convolution(width if n else _CLUES, width, 3, dilation=2**n) for n in range(3))
        self.leave = Convolution(width, sum(_OUTPUTS), 1)
        with torch.no_grad():
            self.leave.taps.weight.mul_(0.1)
            of_span, of_deviation = self.leave.taps.bias.split(_OUTPUTS)[3:5]
            of_span += torch.tensor([0.5, -1.0, -4.0]).repeat_interleave(4)
            of_deviation += torch.tensor([1.0, 0.5, -2.0]).repeat_interleave(4)

    def forward(self, frames: Frames, direct: Tensor, coarser: Tensor | None) -> tuple[Tensor, Tensor]:
        """Find the flows [B, 2, 2, h, w] into both frames.

        direct: such flows from the matcher, which has compared the low band with each frame alone.
        coarser: the result of the level before.
        Also returns logits [B, 2, 2, h, w]: for each frame, of its direct flow and of the one found here.
        """
        lows = torch.cat([frames.lows, 2 * derivatives(frames.lows[:, 0])], 1)
        matched = _match(frames, lows, direct)
        flows = None if coarser is None else 2 * doubled(coarser, direct.shape[-2:])
        for number in range(_ROUNDS):
            own = matched if flows is None else _match(frames, lows, flows)
            flows, logits = self._round(frames, own, matched, number)
        return flows, logits.unflatten(1, (FRAMES, 2))  # type: ignore[return-value]

    def _round(self, frames: Frames, own: _Match, direct: _Match, number: int) -> tuple[Tensor, Tensor]:
        position, both = frames.timing.position, (own, direct)
        times = torch.stack([frames.low.new_full((1, 1, 1), time - position) for time in range(FRAMES)])
        span, deviation = _span(own.flows), own.flows[:, 0] + position * _span(own.flows)
        values = frames.level - 2, frames.level == 1, math.log2(frames.step) / 2 - 2, frames.timing.finer - 1
        conditions = torch.stack([times.new_full((), each) for each in (*values, position > 1, 2 * number - 1)])
        hidden = _clues(own, direct, span, deviation)
        for place, layer in enumerate(self.layers):
            hidden = (layer(hidden) if place else layer(hidden) + self.condition(conditions)[:, None, None]).relu_()
        *weights, for_span, for_deviation, logits = self.leave(hidden).contiguous().split(_OUTPUTS, 1)
        between, towards, anchors = ((0.5 * each).tanh().mul(6).exp()[:, :, None].unbind(1) for each in weights)

        data = sum(_system(each.between, _span(each.flows)) * trust for each, trust in zip(both, between, strict=True))
        span = solve_in_windows(_anchored(data, span, 0.3 * anchors[0]), for_span.sigmoid(), _DISTANCES)
        steady = times * span[:, None]
        data = sum(
            _system(each.towards[:, side], each.flows[:, side] - steady[:, side]) * towards[FRAMES * place + side]
            for place, each in enumerate(both)
            for side in range(FRAMES)
        )
        system = _anchored(data, deviation, 0.3 * anchors[1], 0.03 * anchors[2])
        return steady + solve_in_windows(system, for_deviation.sigmoid(), _DISTANCES)[:, None], 2 * logits


def _span(flows: Tensor) -> Tensor:
    return flows[:, 1] - flows[:, 0]


def _match(frames: Frames, lows: Tensor, flows: Tensor) -> _Match:
    """Linearise at some flows. lows: the references' low bands with their slopes along x and y."""
    (height, width), each = flows.shape[-2:], flows.flatten(0, 1)[:, None]
    warped = warp(frames.finer, frames.level, each, (2 * height, 2 * width), frames.period)
    before, after = warped.reshape(-1, FRAMES, *warped.shape[-2:]).unbind(1)
    between = functional.avg_pool2d(_terms(derivatives(before + after), (before - after)[:, None]), 2)
    x, y = (2 * (each + positions(each))).unbind(2)
    seen = sample(lows, x if frames.period is None else x.remainder(2 * frames.period), y).unflatten(0, (-1, FRAMES))
    return _Match(flows, between, _terms(seen[:, :, 0, 1:], frames.low[:, None] - seen[:, :, 0, :1]))


def _terms(slopes: Tensor, error: Tensor) -> Tensor:
    """Form the six terms of `search.normal_equations` from slopes [..., 2, h, w] and an error [..., 1, h, w].

    The error's local mean is taken out, since light changes.
    """
    error, (dx, dy) = error - box_mean(error, 2), slopes.split(1, -3)
    return torch.cat([dx * slopes, dy * dy, error * slopes, error * error], -3)


def _system(terms: Tensor, flow: Tensor) -> Tensor:
    """Turn terms for a step from a flow into five for the flow itself, over the variance of the local error."""
    (xx, xy, yy, xe, ye, ee), (u, v) = terms.unbind(1), flow.unbind(1)
    variance = box_mean(ee, 1) + _NOISE
    return torch.stack([xx, xy, yy, xx * u + xy * v + xe, xy * u + yy * v + ye], 1) / variance[:, None]


def _anchored(system: Tensor | int, flow: Tensor, towards_it: Tensor, towards_zero: Tensor | float = 0.0) -> Tensor:
    assert isinstance(system, Tensor)
    xx, xy, yy, right = system.split([1, 1, 1, 2], 1)
    towards_it = towards_it + _LEAST_ANCHOR * (xx + yy)
    both = towards_it + towards_zero
    return torch.cat([xx + both, xy, yy + both, right + towards_it * flow], 1)


def _clues(own: _Match, direct: _Match, span: Tensor, deviation: Tensor) -> Tensor:
    """Gather what tells how far each match can be trusted, and where motion changes: [B, 16, h, w]."""
    errors = [each for match in (own, direct) for each in (match.between[:, 5:], match.towards[:, :, 5])]
    textures = own.between[:, 0:3:2], (own.towards[:, 0, 0] + own.towards[:, 0, 2])[:, None]
    _, right, _, below = neighbours(span)
    moves = span - right, span - below, span, deviation, deviation - box_mean(deviation, 1, 2)
    lengths = [each.square().sum(1, True) for each in moves] + [(own.flows - direct.flows).square().sum(2)]
    sizes = torch.cat([box_mean(torch.cat(errors, 1), 1), *textures, 4 * torch.cat(lengths, 1)], 1)
    return ((sizes + 0.01).log() * 0.4 + 0.5).contiguous(memory_format=torch.channels_last)
