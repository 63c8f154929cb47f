"""Tiles of stereo scenes, real and rendered, to train a prior on."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.progressive.encoder import SCHEME
from dmvc_torch.codecs.progressive.rate import examples
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.datasets.contexts import Pictures, Tile
from dmvc_torch.learning.synthetic import augment
from dmvc_torch.learning.synthetic.layers import render_views
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import BLOCK

Views = Sequence[object]  # of one scene, in their order along the baseline

_TILE = (32, 40)  # blocks that are matched together
_RIGS: tuple[list[float], ...] = ([0, 1], [0, -1, 1], [0, -1, 1], [0, -0.5, 1], [0, -1, 1, 2])  # rendered cameras
_QUALITIES = (8, 96)
_RENDERED, _NO_REFERENCE, _USELESS, _COMPRESSED, _COLOUR = 0.2, 0.07, 0.02, 0.2, 0.3  # shares of the tiles
# How often each stage is drawn, about as its bits: luma's nine and chroma's five.
_STAGE_ODDS = (0.25, 0.5, 1.1, 1.5, 1.3, 1.1, 1.0, 1.0, 0.7, 0.15, 0.2, 0.4, 0.5, 0.3)


class StereoTiles:
    """A `TileSource` that draws tiles of real and rendered stereo scenes."""

    def __init__(self, scenes: Sequence[Views], textures: Sequence[object] = ()) -> None:
        self._scenes, self._read = scenes, Pictures()
        self._textures = [*textures, *(views[0] for views in scenes)]

    def __call__(self, rng: Rng) -> list[Tile]:
        quality = round(rng.triangular(*_QUALITIES, 45))
        views, tile = self._views(rng)
        target, *references = views
        if rng.happens(_NO_REFERENCE):
            references = []
        elif rng.happens(_USELESS):
            references = [reference.flip(-1, -2) for reference in references]
        target, references = (
            augment.to_bytes(target),
            [augment.to_bytes(augment.vary_camera(each, rng)) for each in references],
        )
        if rng.happens(_COMPRESSED):
            references = [augment.compress(each, quality, rng) for each in references]
        layout = Layout(SCHEME, target.shape[2], target.shape[1], rng.happens(_COLOUR), quality)
        planes = [to_planes(each.float())[: len(layout.quantisers)] for each in (target, *references)]
        found = list(examples(layout, planes[0], partial(ViewPredictor, [planes[1:]], tile), tile))
        return [Tile.of(found, _STAGE_ODDS)]

    def _views(self, rng: Rng) -> tuple[Tensor, Region]:
        """A target and its references, [views, 3, H, W], and the tile to code."""
        size = [side * BLOCK for side in _TILE]
        if rng.happens(_RENDERED):
            places = rng.choice(_RIGS)
            views = render_views(lambda: self._read(rng.choice(self._textures)), (320, 448), places, rng)
            views = augment.add_noise(augment.vary_scene(views, rng), rng)
        else:
            scene = rng.choices(self._scenes, [min(len(views), 4) for views in self._scenes])[0]
            views = stack_views(self._read, choose_views(scene, rng))
            top, left = (
                rng.randint(0, max(0, have - 2 * want)) for have, want in zip(views.shape[2:], (320, 448), strict=True)
            )
            views = augment.vary_scene(views[..., top : top + 640, left : left + 896], rng)
            views = augment.add_noise(views, rng) if rng.happens(0.15) else views
        views = views[..., rng.randrange(BLOCK) % views.shape[2] :, rng.randrange(BLOCK) % views.shape[3] :]
        while views.shape[2] < size[0] or views.shape[3] < size[1]:  # a small picture is repeated, mirrored downward
            views = torch.cat([views, views.flip(2)], 2) if views.shape[2] < size[0] else torch.cat([views, views], 3)
        top, left = (
            2 * rng.randint(0, (have - want) // (2 * BLOCK)) for have, want in zip(views.shape[2:], size, strict=True)
        )
        return views, Region(top, left, *_TILE)


def stack_views(read: Pictures, names: list[object]) -> Tensor:
    views = [read(name) for name in names]
    if len({view.shape for view in views}) > 1:
        raise DmvcError(f"the views of a scene differ in size: {', '.join(map(str, names))}")
    return torch.stack(views)


def require_views(scenes: Sequence[Views], motion: bool = False) -> None:
    if not isinstance(scenes, list | tuple) or not scenes:
        raise DmvcError("there are no scenes to train on; pass a folder, or a list of scenes")
    for number, views in enumerate(scenes, start=1):
        if not isinstance(views, list | tuple) or len(views) < (1 if motion else 2):
            raise DmvcError(f"scene {number} is unpaired: a scene is a list of two or more views")


def choose_views(scene: Views, rng: Rng) -> list[object]:
    """Choose a target and then its references; mostly one on each side, where the scene has those."""
    target = rng.randrange(len(scene))
    sides = [side for side in (range(max(0, target - 4), target), range(target + 1, len(scene))[:4]) if side]
    if rng.happens(0.3):
        sides = [rng.choice(sides)]
    return [scene[target], *(scene[rng.choice(side)] for side in sides)]
