"""Batches of posed panoramas to learn dictionaries from."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.geometric.panoramas import as_mask, onto_grid, require_panorama
from dmvc_torch.codecs.inputs import Picture, as_list, as_picture
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.datasets.panorama_pairs import Collection
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.synthetic.rooms import OVERSAMPLING, make_room
from dmvc_torch.learning.trainer import process_rank
from dmvc_torch.media.limits import require_size
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.grid import mean_of, resize
from dmvc_torch.transform.colour import to_grey

_HELD_OUT = 10  # one in this many
_LEAST_DEVIATION = 2.0  # grey levels; the noise of a blank picture is not worth enlarging


@dataclass(frozen=True)
class PosedBatch:
    pictures: Tensor  # [batch, 2, rows, 2 * rows]; each view has the mean 0, and each pair the standard deviation 1
    pose: Pose  # [batch]
    mask: Tensor  # as the pictures, bool


@dataclass(frozen=True)
class Panoramas:
    """A collection in memory, grey and at the size of the training."""

    pictures: Tensor  # uint8 [pictures, H, 2 * H]
    seen: Tensor  # the same, bool
    pairs: list[tuple[int, int, Pose]]
    mask: Tensor  # of the rendered views, [rows, 2 * rows]

    @staticmethod
    def read(collection: Collection, rows: int, mask: object) -> "Panoramas":
        """Read all pictures now, so that a bad one is named before any training."""
        given = None if mask is None else as_mask(mask)
        size = rows if collection.pairs else OVERSAMPLING * rows
        pictures, seen = [], []
        for number, source in enumerate(collection.pictures, start=1):
            picture, covered = onto_grid(to_grey(_read(source, number)), size, given)
            seen.append(torch.ones_like(picture[0], dtype=torch.bool) if covered is None else covered)
            pictures.append(picture[0].where(seen[-1], picture[0, seen[-1]].mean()).round().clamp(0, 255).byte())
        rendered = resize(torch.stack(seen[:1]).float(), rows, 2 * rows)[0] > (0.5 if mask is not None else -1)
        return Panoramas(torch.stack(pictures), torch.stack(seen), collection.pairs, rendered)

    def split(self, seed: int) -> tuple[list[int], list[int]]:
        """Divide the pairs, or the textures, into training and validation. A few have to serve for both."""
        count = len(self.pairs) or len(self.pictures)
        shuffled = Rng(seed).sample(range(count), count)
        held_out = max(count // _HELD_OUT, int(len(self.pairs) > 2))
        return shuffled[held_out:], shuffled[:held_out] or shuffled

    def batch(self, numbers: Sequence[int], size: int, rng: Rng) -> PosedBatch:
        pictures, masks, poses = zip(*(self._draw(numbers, rng) for _ in range(size)), strict=True)
        views, mask = torch.stack(pictures), torch.stack(masks)
        seen = mask.float()
        views = (views - mean_of(views, seen)[..., None, None]) * seen
        deviation = mean_of(views.square(), seen)[..., None, None].mean(1, keepdim=True).sqrt()
        pose = Pose(torch.stack([p.rotation for p in poses]), torch.stack([p.epipole for p in poses])).to(views)
        return PosedBatch(views / deviation.clamp(min=_LEAST_DEVIATION), pose, mask)

    def _draw(self, numbers: Sequence[int], rng: Rng) -> tuple[Tensor, Tensor, Pose]:
        if self.pairs:
            first, second, pose = self.pairs[rng.choice(numbers)]
            return self.pictures[[first, second]].float(), self.seen[[first, second]], pose
        room = make_room(lambda: self.pictures[rng.choice(numbers), None].float(), rng)
        return room.render(len(self.mask))[:, 0], self.mask.expand(2, -1, -1), room.pose


class PosedBatches(IterableDataset[PosedBatch]):
    """An endless dataset. A batch depends only on the seed, the step and the process, so a run can resume."""

    def __init__(self, panoramas: Panoramas, numbers: Sequence[int], size: int, seed: int, first_step: int) -> None:
        self._panoramas, self._numbers, self._size = panoramas, numbers, size
        self._seed, self._first_step = seed, first_step

    def __iter__(self) -> Iterator[PosedBatch]:
        for step in itertools.count(self._first_step):
            yield self._panoramas.batch(self._numbers, self._size, Rng(f"{self._seed} {step} {process_rank()}"))


def render_pair(textures: Sequence[Picture] | Picture, rows: int = 128, seed: int = 0) -> tuple[Tensor, Tensor, Pose]:
    """Render two panoramas of a random room, with true parallax.

    Args:
        textures: Panoramas for the room's walls and objects.
        rows: The height of the result.
        seed: It fixes the room and the cameras.

    Returns:
        The two views, uint8 [3, rows, 2 * rows], and the second's pose in the frame of the first.

    Raises:
        DmvcError: If a texture is no panorama, or the size is out of range.

    Example:
        >>> import dmvc_torch
        >>> first, second, pose = dmvc_torch.render_pair("up.png", rows=16)
        >>> first.shape
        torch.Size([3, 16, 32])
    """
    require_size(2 * rows, rows, "the rendered panorama")
    size, rng = OVERSAMPLING * rows, Rng(seed)
    pictures = [_read(source, number) for number, source in enumerate(as_list(textures), start=1)]
    if not pictures:
        raise DmvcError("a room needs at least one panorama as its texture")
    resized = [resize(picture.expand(3, -1, -1).float(), size, 2 * size) for picture in pictures]
    room = make_room(lambda: rng.choice(resized), rng)
    first, second = room.render(rows).round().byte()
    return first, second, room.pose


def _read(source: object, number: int) -> Tensor:
    name = picture_name(source, f"panorama {number}")
    picture = as_picture(source, name).cpu()
    require_panorama(picture, name)
    return picture
