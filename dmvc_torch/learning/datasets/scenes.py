"""Scenes to train `pyramid` on: a target and references, varied as real rigs vary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import analysis
from dmvc_torch.codecs.pyramid.layout import Layout, step_of
from dmvc_torch.codecs.pyramid.views import Views as References
from dmvc_torch.errors import notice
from dmvc_torch.learning.datasets.views import Pictures, Views, choose_views, stack_views
from dmvc_torch.learning.synthetic import augment, cameras
from dmvc_torch.learning.synthetic.layers import render_views
from dmvc_torch.learning.synthetic.patterns import render_pattern
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.synthetic.sensor import through_sensor
from dmvc_torch.sideinfo.exact import positions
from dmvc_torch.transform.colour import to_grey

LEAST_SIDE, _SMALLEST_SENSOR = 256, 8
_SIZE = (512, 640)
_QUALITIES = (6, 92, 42)  # the least, the most and the likeliest
_RIGS: tuple[list[float], ...] = ([0, 1], [0, 1], [0, -1], [0, 2], [0, -1, 1], [0, -0.5, 1])
_LARGE = 900  # columns, from which a scene may be scaled down
# Shares of the scenes, and then of the references.
_RENDERED, _ALONE, _TEXTURE_ALONE, _GREY, _USELESS = 0.17, 0.4, 0.4, 0.25, 0.05
_PRISTINE = 0.2  # as in a laboratory: a good sensor, and references as they are
_FIXED, _NIGHT, _SMALLER, _COARSE_ONLY = 0.12, 0.05, 0.04, 0.25  # the last is of the references in our own codec
_CHEAP_SENSOR, _PATTERN = 0.5, 0.35  # the second is of the rendered surfaces
_MISALIGNED, _RELIT, _OWN_CODEC, _HEVC, _OTHER_CODEC = 0.2, 0.07, 0.3, 0.55, 0.15


@dataclass(frozen=True)
class Scene:
    """A picture or a frame to code."""

    target: Tensor | None  # [1, 3, H, W]: luma and chromas in steps
    views: References
    layout: Layout
    recorded: analysis.Pyramid | None = None  # a camera's indices, where there is no original

    @property
    def pixels(self) -> int:
        return self.layout.width * self.layout.height

    @cached_property
    def coefficients(self) -> analysis.Pyramid:
        assert self.target is not None
        return analysis.transform(self.target, self.layout)

    @cached_property
    def indices(self) -> analysis.Pyramid:
        return self.recorded or analysis.quantise(self.coefficients)


class Scenes:
    """Draws scenes from real views, and from renders with those and further textures."""

    def __init__(self, scenes: Sequence[Views], textures: Sequence[object] = ()) -> None:
        self._scenes, self._read = scenes, Pictures()
        self._textures = [*textures, *(views[0] for views in scenes)]

    def __call__(self, rng: Rng, device: torch.device, needs_reference: bool = False) -> Scene:
        quality, grey = round(rng.triangular(*_QUALITIES)), rng.happens(_GREY)
        pristine = rng.happens(_PRISTINE)
        target, *references = self._views(rng, not (needs_reference or pristine) and rng.happens(_ALONE), pristine)
        if rng.happens(_USELESS) and not needs_reference:
            references = [_useless(each, rng) for each in references]
        others = (
            augment.to_bytes(each) if pristine else _from_another_camera(each, quality, grey, rng)
            for each in references
        )
        views = [augment.to_bytes(target), *others]
        if rng.happens(_NIGHT):
            views[1:] = [to_grey(each).expand(3, -1, -1) for each in views[1:]]
        pixels = torch.stack([to_grey(each) if grey else each for each in views]).float()
        layout = Layout(pixels.shape[3], pixels.shape[2], not grey, step_of(quality), adaptive=not rng.happens(_FIXED))
        planes = analysis.to_opponent(pixels.to(device), layout.step)
        return Scene(planes[:1], References(planes[None, 1:]), layout)

    def _views(self, rng: Rng, alone: bool, pristine: bool) -> Tensor:
        if alone and rng.happens(_TEXTURE_ALONE):
            views = _cropped(self._read(rng.choice(self._textures))[None], rng)
        elif rng.happens(_RENDERED):
            views = render_views(lambda: self._surface(rng), (384, 640), [0] if alone else rng.choice(_RIGS), rng)
            views = augment.add_noise(views, rng)
        else:
            chosen = choose_views(rng.choice(self._scenes), rng)
            views = _cropped(stack_views(self._read, chosen[:1] if alone else chosen), rng)
        if rng.happens(0.5):
            views = augment.vary_scene(views, rng)
        if rng.happens(_CHEAP_SENSOR) and not pristine and min(views.shape[2:]) >= _SMALLEST_SENSOR:
            views = through_sensor(views, rng)
        elif rng.happens(0.1):
            views = augment.add_noise(views, rng)
        while min(views.shape[2:]) < LEAST_SIDE:  # a small picture is repeated
            views = torch.cat([views, views.flip(2)], 2) if views.shape[2] < LEAST_SIDE else torch.cat([views] * 2, 3)
        return views.flip([dim for dim in (-1, -2) if rng.happens(0.5)])

    def _surface(self, rng: Rng) -> Tensor:
        photograph = self._read(rng.choice(self._textures))
        return render_pattern(photograph, rng) if rng.happens(_PATTERN) else photograph


def _cropped(views: Tensor, rng: Rng) -> Tensor:
    scale = min(1.0, rng.log_uniform(0.3, 1.25)) if views.shape[3] >= _LARGE else 1.0
    height, width = (min(have, round(want / scale)) for have, want in zip(views.shape[2:], _SIZE, strict=True))
    top, left = rng.randint(0, views.shape[2] - height), rng.randint(0, views.shape[3] - width)
    views = views[..., top : top + height, left : left + width]
    size = [max(1, round(side * scale)) for side in (height, width)]
    return views if scale == 1 else functional.interpolate(views, size, mode="bicubic", antialias=True)


def _useless(view: Tensor, rng: Rng) -> Tensor:
    """Make a reference of no use: the view turned round or mirrored, a checkerboard, or noise."""
    if rng.happens(0.6):
        return view.flip(rng.choice(((-1,), (-2,), (-1, -2))))
    if rng.happens(0.3):
        return 128 + rng.uniform(10, 80) * rng.noise(*view.shape)
    squares = (positions(view) // round(rng.log_uniform(1, 48))).sum(0) % 2
    return (128 + (squares - 0.5) * rng.choice((255, rng.uniform(40, 255)))).expand_as(view)


def _from_another_camera(view: Tensor, quality: int, grey: bool, rng: Rng) -> Tensor:
    if rng.happens(_SMALLER):
        size = view.shape[1] // rng.choice((1, 2)), view.shape[2] // 2
        smaller = functional.interpolate(view[None], size, mode="bicubic", antialias=True)
        view = functional.interpolate(smaller, view.shape[1:], mode="bicubic")[0]
    view = augment.vary_camera(view, rng) if rng.happens(0.6) else view
    view = cameras.misalign(view, rng) if rng.happens(_MISALIGNED) else view
    view = augment.to_bytes(cameras.relight(view, rng) if rng.happens(_RELIT) else view)
    if rng.happens(_OWN_CODEC):  # as in a rig
        layout = Layout(view.shape[2], view.shape[1], True, step_of(quality), adaptive=True)
        indices = analysis.quantise(analysis.transform(analysis.to_opponent(view[None].float(), layout.step), layout))
        lacking = rng.randint(2, 3) * rng.happens(_COARSE_ONLY)
        indices = replace(indices, details=[each * (n >= lacking) for n, each in enumerate(indices.details)])
        return augment.to_bytes(
            analysis.from_opponent(analysis.reconstruct(indices, layout.size(0)), layout.step, True)[0]
        )
    if rng.happens(_HEVC / (1 + grey)):
        if find_spec("av") is None:
            notice("without PyAV, the references in training are compressed by JPEG and WebP in place of HEVC")
            return augment.compress(view, quality, rng)
        from dmvc_torch.evaluation.anchors import hevc_full_colour

        qp = min(max(round(rng.gauss(45.5 - 0.31 * quality, 2.5)), 10), 48)
        return torch.from_numpy(hevc_full_colour(view.numpy(), qp, "veryfast")[1])
    return augment.compress(view, quality, rng) if rng.happens(_OTHER_CODEC) else view
