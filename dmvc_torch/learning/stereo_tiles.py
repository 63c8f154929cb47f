"""Tiles of stereo scenes, real and rendered, to train a prior on."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.progressive.rate import examples
from dmvc_torch.codecs.progressive.scheme import SCHEME
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning import augment
from dmvc_torch.learning.chance import Chance
from dmvc_torch.learning.dataset import Pictures, Tile
from dmvc_torch.learning.render import render_views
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
    """A `TileSource`."""

    def __init__(self, scenes: Sequence[Views], textures: Sequence[object] = ()) -> None:
        self._scenes, self._read = scenes, Pictures()
        self._textures = [*textures, *(views[0] for views in scenes)]

    def __call__(self, chance: Chance) -> list[Tile]:
        quality = round(chance.triangular(*_QUALITIES, 45))
        views, tile = self._views(chance)
        target, *references = views
        if chance.happens(_NO_REFERENCE):
            references = []
        elif chance.happens(_USELESS):
            references = [reference.flip(-1, -2) for reference in references]
        target, references = (
            augment.to_bytes(target),
            [augment.to_bytes(augment.vary_camera(each, chance)) for each in references],
        )
        if chance.happens(_COMPRESSED):
            references = [augment.compress(each, quality, chance) for each in references]
        layout = Layout(SCHEME, target.shape[2], target.shape[1], chance.happens(_COLOUR), quality)
        planes = [to_planes(each.float())[: len(layout.quantisers)] for each in (target, *references)]
        found = list(examples(layout, planes[0], partial(ViewPredictor, [planes[1:]], tile), tile))
        return [Tile.of(found, _STAGE_ODDS)]

    def _views(self, chance: Chance) -> tuple[Tensor, Region]:
        """A target and its references, [views, 3, H, W], and the tile to code."""
        size = [side * BLOCK for side in _TILE]
        if chance.happens(_RENDERED):
            places = chance.choice(_RIGS)
            views = render_views(lambda: self._read(chance.choice(self._textures)), (320, 448), places, chance)
            views = augment.add_noise(augment.vary_scene(views, chance), chance)
        else:
            scene = chance.choices(self._scenes, [min(len(views), 4) for views in self._scenes])[0]
            views = self._stack_views(_choose_views(scene, chance))
            top, left = (
                chance.randint(0, max(0, have - 2 * want))
                for have, want in zip(views.shape[2:], (320, 448), strict=True)
            )
            views = augment.vary_scene(views[..., top : top + 640, left : left + 896], chance)
            views = augment.add_noise(views, chance) if chance.happens(0.15) else views
        views = views[..., chance.randrange(BLOCK) % views.shape[2] :, chance.randrange(BLOCK) % views.shape[3] :]
        while views.shape[2] < size[0] or views.shape[3] < size[1]:  # a small picture is repeated, mirrored downward
            views = torch.cat([views, views.flip(2)], 2) if views.shape[2] < size[0] else torch.cat([views, views], 3)
        top, left = (
            2 * chance.randint(0, (have - want) // (2 * BLOCK))
            for have, want in zip(views.shape[2:], size, strict=True)
        )
        return views, Region(top, left, *_TILE)

    def _stack_views(self, names: list[object]) -> Tensor:
        views = [self._read(name) for name in names]
        if len({view.shape for view in views}) > 1:
            raise DmvcError(f"the views of a scene differ in size: {', '.join(map(str, names))}")
        return torch.stack(views)


def require_views(scenes: Sequence[Views], motion: bool = False) -> None:
    if not isinstance(scenes, list | tuple) or not scenes:
        raise DmvcError("there are no scenes to train on; pass a folder, or a list of scenes")
    for number, views in enumerate(scenes, start=1):
        if not isinstance(views, list | tuple) or len(views) < (1 if motion else 2):
            raise DmvcError(f"scene {number} is unpaired: a scene is a list of two or more views")


def _choose_views(scene: Views, chance: Chance) -> list[object]:
    """The target first. Where there are views on both sides, mostly one of each."""
    target = chance.randrange(len(scene))
    sides = [side for side in (range(max(0, target - 4), target), range(target + 1, len(scene))[:4]) if side]
    if chance.happens(0.3):
        sides = [chance.choice(sides)]
    return [scene[target], *(scene[chance.choice(side)] for side in sides)]
