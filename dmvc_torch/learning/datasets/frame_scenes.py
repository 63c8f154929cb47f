"""Frames to train `pyramid` on, with references that the model in training has decoded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import analysis
from dmvc_torch.codecs.pyramid.clips import schedule
from dmvc_torch.codecs.pyramid.clips.references import Reference, views_of
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.matcher import Flows
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.state import DecoderState, decoded_from
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.learning.datasets.footage import Footage
from dmvc_torch.learning.datasets.scenes import Scene
from dmvc_torch.learning.synthetic.rng import Rng

_GOP, _QUALITIES = 8, (8, 92, 45)  # the least, the most and the likeliest
_LOW_DELAY, _LAST_GOP, _LEADING = 0.15, 0.05, 0.25  # shares of the clips, and of a pair's frames
_LEAVES = 0.5  # the share of the frames that are no reference and that are kept


@dataclass(frozen=True)
class MatchedFrame:
    """A frame with the matcher's flows, which do not change while the motion is trained."""

    scene: Scene
    flows: dict[int, Flows]  # by level

    @classmethod
    def of(cls, scene: Scene, parts: PyramidPrior) -> Self:
        state, flows = DecoderState(scene.layout, parts, Views(scene.views.planes), scene.indices.low), {}
        for level in scene.indices.levels:
            state.replay([level])
            flows[state.level] = state.flows
        return cls(scene, flows)

    def state(self, parts: PyramidPrior) -> DecoderState:
        """Begin a decode that takes these flows in place of a match."""
        views = self.scene.views
        return DecoderState(
            self.scene.layout, parts, views, self.scene.indices.low, lambda pair: self.flows[pair.level]
        )


def frame_scenes(
    footage: Footage, parts: PyramidPrior, size: tuple[int, int], colour: float, keys: bool, rng: Rng
) -> Iterator[Scene]:
    """Yield the frames of one GOP after another, with or without its key frame. colour: the share of the clips."""
    while True:
        yield from _of_gop(footage(size, _GOP + 1, rng.happens(colour), rng), parts, keys, rng)


def _of_gop(clips: Tensor, parts: PyramidPrior, keys: bool, rng: Rng) -> Iterator[Scene]:
    """Decode the first camera's frames. Another camera's frames get about the fidelity that its decoder would reach."""
    quality, (*_, channels, height, width) = round(rng.triangular(*_QUALITIES)), clips.shape
    device, low_delay, last = parts.blender.settings.device, rng.happens(_LOW_DELAY), rng.happens(_LAST_GOP)
    groups = schedule.low_delay(_GOP, _GOP - 2, True) if low_delay else schedule.hierarchy(_GOP, _GOP, last)
    needed, held, depth = {side for group in groups for side in group.sides[0]}, {}, rng.uniform(0.7, 1.4)
    key = schedule.quality_of(quality, 0, _GOP)

    def scene(camera: int, number: int, level: float, references: list[Reference], position: float | None) -> Scene:
        layout = Layout.of_frame(width, height, channels > 1, min(max(round(level), 1), 100), position is None)
        luma, chroma = clips[camera, number, None].to(device).tensor_split([1], 1)
        planes = analysis.from_frame([luma, functional.avg_pool2d(chroma, 2)] if layout.colour else [luma])
        return Scene(planes / layout.step, views_of(references, position, layout, device), layout)

    for number in needed & {0, _GOP}:
        held[number] = _decoded(own := scene(0, number, key, [], None), parts)
        if keys and not number:
            yield own
    for group in groups:
        (number,), (sides,) = group.frames, group.sides
        if number not in needed and not rng.happens(_LEAVES):
            continue
        level = key + depth * (schedule.quality_of(quality, number, _GOP) - key) + rng.gauss(0, 2)
        references = [held[side] for side in sides]
        if len(clips) > 1 and not rng.happens(_LEADING):
            plain, better = (scene(1, number, each, [], None) for each in (level, level + 0.5 * (key - level)))
            references.append(Reference(_decoded(plain, None).plain, _decoded(better, parts).restored))
        yield (own := scene(0, number, level, references, schedule.position_of(number, *sides)))
        if number in needed:
            held[number] = _decoded(own, parts)


@torch.no_grad()
def _decoded(scene: Scene, parts: PyramidPrior | None) -> Reference:
    """Restore a scene from its indices; without a model, leave it as it is."""
    indices, planes = scene.indices, scene.target
    assert planes is not None
    if parts is not None:
        planes = parts.restore(decoded_from(indices, scene.views, scene.layout, parts), scene.views.timing is not None)
    return Reference.of(indices, planes, scene.layout)
