"""The matcher: from a decoded low band and a reference's, flows that may explain the level's details."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid.analysis import from_opponent
from dmvc_torch.codecs.pyramid.generations import Sizes
from dmvc_torch.codecs.pyramid.search import CONTRAST, Search, features, normal_equations, on_grid, pulled
from dmvc_torch.codecs.pyramid.strips import in_strips, rows_of
from dmvc_torch.sideinfo.exact import Root, box_mean, doubled, neighbours, root, sample
from dmvc_torch.sideinfo.unet import Convolution
from dmvc_torch.transform.constants import constant

HYPOTHESES = 2
_EXHAUSTIVE_UP_TO, _EXHAUSTIVE_FROM_LEVEL = 3500, 3  # samples
_LINES_FROM = 400  # samples
_DIRECTIONS = (1.0, 0.0, -1.0, 0.0, 0.0, 1.0, 0.0, -1.0)
# By level from the finest, for each round: how far away the neighbours are whose flows are tried, and the offsets.
_ROUNDS = (
    [((2, 7), ())],
    [((3, 9), (0.5, 2)), ((1, 4), ())],
    [((1, 3, 9, 16), (0.5, 2, 5)), ((1, 3, 9), (0.5, 1, 3)), ((1, 3), ())],
)
_CLUES, _MARGIN = 12, 12
_DISTANCES = (1, 3)  # of the learned window
_LEAST_ANCHOR = 0.01  # of the data term, which bounds the condition number


@dataclass(frozen=True)
class Pair:
    """One level of N pairs of a target and a reference, as luma and two chromas in quantiser steps."""

    target: Tensor  # [N, 3, h, w]: the decoded low band
    reference: Tensor  # [N, 3, about 2 h, about 2 w]: its even samples are the reference's low band
    level: int
    period: float | None = None  # the width after which a panorama repeats
    coarser: Tensor | None = None  # `Flows.state` of the level before
    guide: Tensor | None = None  # [N, depths, 2, h, w]: the flows that a calibration allows
    step: float = 1.0  # in grey levels
    colour: bool = True  # without it, the chromas are 0
    root: Root = root  # for the search
    grey: Tensor | None = None  # [N]: true for a reference without colour, which is matched by luma alone

    def pictures(self) -> tuple[Tensor, Tensor]:
        """Return both low bands as RGB pictures [N, 3, h, w] in about 0..1."""
        target, reference = (
            from_opponent(each, self.step / 2**self.level, True) / 255
            for each in (self.target, self.reference[..., ::2, ::2])
        )
        return target, reference


@dataclass(frozen=True)
class Flows:
    """A matcher's answer."""

    hypotheses: Tensor  # [N, K, 2, h, w]: x and y from each sample of the target to its match, in samples
    state: Tensor | None = None  # for the next level


class Matcher(nn.Module):
    """The shipped matcher: an exact search, and then a Lucas-Kanade step in windows that a small network shapes.

    Gradients pass through that step. Its result does not reach the next level's search, so rounding cannot change a
    hard choice.
    """

    dmvc_codec, dmvc_part = "pyramid", "matcher"

    def __init__(self, sizes: Sizes = Sizes()) -> None:
        super().__init__()
        width = sizes.matcher
        self.layers = nn.ModuleList(Convolution(width if n else _CLUES, width, 3, dilation=2**n) for n in range(3))
        self.leave = Convolution(width, HYPOTHESES * (2 + 4 * len(_DISTANCES)), 1)
        with torch.no_grad():
            self.leave.taps.weight.mul_(0.1)
            self.leave.taps.bias.view(HYPOTHESES, -1)[0, 2:] -= torch.tensor([1.0, 3.0]).repeat_interleave(4)

    def forward(self, pair: Pair) -> Flows:
        flow, terms = linearise(pair)
        return Flows(in_strips(lambda rows: self.refine(*rows_of(rows, flow, terms)), flow, _MARGIN), flow)

    def refine(self, flow: Tensor, terms: Tensor) -> Tensor:
        """Solve the normal equations of `linearise` for each hypothesis."""
        hidden = terms[:, 5:].contiguous(memory_format=torch.channels_last)
        for layer in self.layers:
            hidden = layer(hidden).relu_()
        shapes = self.leave(hidden).contiguous().unflatten(1, (HYPOTHESES, -1))
        trust, anchor = (0.5 * shapes[:, :, :2]).tanh().mul(6).exp().unbind(2)
        xx, xy, yy, xe, ye = (terms[:, None, :5] * trust[:, :, None]).unbind(2)
        anchor, (u, v) = 0.05 * anchor + _LEAST_ANCHOR * (xx + yy), flow[:, None].unbind(2)
        xx, yy = xx + anchor, yy + anchor
        system = torch.stack([xx, xy, yy, xx * u + xy * v + xe, xy * u + yy * v + ye], 2)
        return solve_in_windows(system, shapes[:, :, 2:].sigmoid(), _DISTANCES)


def solve_in_windows(system: Tensor, shares: Tensor, distances: tuple[int, ...]) -> Tensor:
    """Sum normal equations [..., 5, h, w] over a window around each sample, and solve them for flows [..., 2, h, w].

    shares: [..., 4 for each distance, h, w]: how much a sample takes from each of its `neighbours` so far away.
    """
    for number, own in enumerate(shares.split(2, -3)):
        before, after = neighbours(system, distances[number // 2])[2 * (number % 2) :][:2]
        system = system.addcmul(before, own[..., :1, :, :]).addcmul_(after, own[..., 1:, :, :])
    xx, xy, yy, along_x, along_y = system.unbind(-3)
    solved = torch.stack([yy * along_x - xy * along_y, xx * along_y - xy * along_x], -3)
    return solved / (xx * yy - xy * xy).unsqueeze(-3)


def linearise(pair: Pair) -> tuple[Tensor, Tensor]:
    """Search for a flow. Returns it, with five terms of the normal equations there and clues to their worth."""
    channels = 3 if pair.colour and pair.level > 1 else 1
    own = pair.target[:, :channels]
    if pair.grey is not None:
        own = torch.cat([own[:, :1], own[:, 1:] * ~pair.grey.view(-1, 1, 1, 1)], 1)
    target, contrast = features(own, 1, pair.root)
    reference, _ = features(pair.reference[:, :channels], 2, pair.root)
    search = Search(target, reference, pair.period, pair.root)
    flow = _search(search, pair)
    warped = sample(reference, *search.places(flow[:, None]), "bicubic", "zeros")[:, 0]
    terms = normal_equations(target, warped) * CONTRAST**-2
    _, right, _, below = neighbours(flow)
    jumps = [(each - flow).abs().sum(1, True) for each in (right, below, box_mean(flow, 2))]
    sizes = torch.cat([terms[:, :1], terms[:, 2:3], terms[:, 5:], box_mean(terms[:, 5:], 1), *jumps], 1)
    _, right, _, below = neighbours(colours := pair.target)
    edges = torch.cat([(each - colours).square().sum(1, True) for each in (right, below)], 1)
    level = torch.full_like(contrast, min(pair.level, 4) / 2 - 1)
    clues = (sizes + 0.02).log() * 0.5 + 1, edges.log1p() * 0.25, contrast.log() - 1, target[:, :1] / CONTRAST, level
    return flow, torch.cat([pulled(terms[:, :5], flow, search.lines), *clues], 1)


@torch.no_grad()
def _search(search: Search, pair: Pair) -> Tensor:
    size = pair.target.shape[2:]
    flow = torch.zeros_like(pair.target[:, :2]) if pair.coarser is None else on_grid(doubled(pair.coarser, size) * 2)
    fresh = [] if pair.guide is None else list(pair.guide.unbind(1))
    if size.numel() <= _EXHAUSTIVE_UP_TO and pair.level >= _EXHAUSTIVE_FROM_LEVEL:
        fresh.append(search.exhaustive())
    if fresh:
        flow = search.best_of(flow, fresh, smooth=False)
    directions = constant(_DIRECTIONS, flow).view(-1, 2, 1, 1)
    for distances, offsets in _ROUNDS[min(pair.level, len(_ROUNDS)) - 1]:
        if size.numel() >= _LINES_FROM:
            search.fit(flow)
        nearby = [each for distance in distances for each in neighbours(flow, distance)]
        flow = search.best_of(flow, [*map(search.onto_lines, [flow, *nearby])])
        if offsets:
            steps = (flow + each for offset in offsets for each in directions * offset)
            flow = search.best_of(flow, [*steps, *map(search.onto_lines, fresh[-1:])])
        flow = search.relaxed(flow)
    return flow
