"""Reading the views of a training scene."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.synthetic.rng import Rng

Views = Sequence[object]  # of one scene, in their order along the baseline


class Pictures:
    """Reads training pictures as float [3, H, W], and keeps the latest files in memory."""

    def __init__(self) -> None:
        self._read_name = lru_cache(maxsize=128)(self._read)

    def __call__(self, picture: object) -> Tensor:
        return (self._read_name if isinstance(picture, str) else self._read)(picture).expand(3, -1, -1).float()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A spawned process starts with none."""
        return type(self), ()

    @staticmethod
    def _read(picture: object) -> Tensor:
        return as_picture(picture, "a training picture").cpu()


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
