"""Batches of posed panoramas to learn dictionaries from."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.geometric.panoramas import as_mask, onto_grid, shrink
from dmvc_torch.codecs.inputs import Picture, as_list, as_picture
from dmvc_torch.codecs.poses import require_panorama
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.datasets.panorama_pairs import Collection
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.synthetic.rooms import OVERSAMPLING, make_room
from dmvc_torch.learning.trainer import process_rank
from dmvc_torch.media.limits import require_size
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.grid import mean_of, resize
from dmvc_torch.transform.colour import to_grey

MEMORY = 2**28  # bytes
_HELD_OUT = 10  # one in this many
_LEAST_DEVIATION = 2.0  # grey levels; the noise of a blank picture is not worth enlarging


@dataclass(frozen=True)
class PosedBatch:
    pictures: Tensor  # [batch, 2, rows, 2 * rows]; each view has the mean 0, and each pair the standard deviation 1
    pose: Pose  # [batch]
    mask: Tensor  # as the pictures, bool


class Panoramas:
    """A collection's pictures, read when they are needed, grey and at the size of the training.

    Its items are numbered: first the pairs, and then the textures. memory: the most bytes of pictures to keep.
    """

    def __init__(self, collection: Collection, rows: int, mask: object, memory: int = MEMORY) -> None:
        self.collection, self._rows, self._given = collection, rows, None if mask is None else as_mask(mask)
        self._room = max(2, memory // (4 * (rows * (OVERSAMPLING if collection.textures else 1)) ** 2))
        self._kept: dict[int, tuple[Tensor, Tensor]] = {}
        self._textures = set(collection.textures)
        for number in range(len(collection.pictures)):  # so that a bad one is named before any training
            self._picture(number)
        seen = self._picture(0)[1].float()
        self._mask = resize(seen, rows, 2 * rows) > (0.5 if mask is not None else -1)  # of the rendered views

    def split(self, seed: int) -> tuple[list[int], list[int]]:
        """Divide the items into training and validation. A few have to serve for both.

        Training sees no picture that a held-out pair codes, if that leaves it half of the pairs.
        """
        pairs, count = self.collection.pairs, len(self.collection.pairs) + len(self.collection.textures)
        shuffled = Rng(seed).sample(range(count), count)
        size = max(count // _HELD_OUT, int(len(pairs) > 2))
        coded = [pairs[item][1] if item < len(pairs) else -1 - item for item in range(count)]
        first_seen = {picture: place for place, picture in reversed([*enumerate(coded[item] for item in shuffled)])}
        shuffled.sort(key=lambda item: first_seen[coded[item]])
        held_out, hidden = shuffled[:size], {coded[item] for item in shuffled[:size]}
        apart = [item for item in shuffled[size:] if item >= len(pairs) or hidden.isdisjoint(pairs[item][:2])]
        return apart if 2 * len(apart) >= count else shuffled[size:], held_out or shuffled

    def batch(self, numbers: Sequence[int], size: int, rng: Rng) -> PosedBatch:
        pictures, masks, poses = zip(*(self._draw(numbers, rng) for _ in range(size)), strict=True)
        views, mask = torch.stack(pictures), torch.stack(masks)
        seen = mask.float()
        views = (views - mean_of(views, seen)[..., None, None]) * seen
        deviation = mean_of(views.square(), seen)[..., None, None].mean(1, keepdim=True).sqrt()
        pose = Pose(torch.stack([p.rotation for p in poses]), torch.stack([p.epipole for p in poses])).to(views)
        return PosedBatch(views / deviation.clamp(min=_LEAST_DEVIATION), pose, mask)

    def view(self, item: int, rows: int, rng: Rng) -> tuple[Tensor, Tensor, Pose]:
        """Read or render an item at another size: both views, uint8 [1, rows, 2 * rows], and the second's pose."""

        def read(number: int, rows: int) -> Tensor:
            return shrink(to_grey(_read(self.collection.pictures[number], number + 1)), rows).float()

        if item < len(pairs := self.collection.pairs):
            views, pose = torch.stack([read(number, rows) for number in pairs[item][:2]]), pairs[item][2]
        else:
            texture = read(self.collection.textures[item - len(pairs)], OVERSAMPLING * rows)
            views, pose = (room := make_room(lambda: texture, rng)).render(rows), room.pose
        first, second = views.round().clamp(0, 255).byte()
        return first, second, pose

    def _draw(self, items: Sequence[int], rng: Rng) -> tuple[Tensor, Tensor, Pose]:
        pairs, textures = self.collection.pairs, self.collection.textures
        if pairs and (item := rng.choice(items)) < len(pairs):
            pictures, seen = map(torch.stack, zip(*map(self._picture, pairs[item][:2]), strict=True))
            return pictures.float(), seen, pairs[item][2]
        own = [textures[item - len(pairs)] for item in items if item >= len(pairs)]
        room = make_room(lambda: self._picture(rng.choice(own))[0][None].float(), rng)
        return room.render(self._rows)[:, 0], self._mask.expand(2, -1, -1), room.pose

    def _picture(self, number: int) -> tuple[Tensor, Tensor]:
        """Return uint8 [H, 2 * H], and where that is seen. The latest are kept."""
        if (found := self._kept.pop(number, None)) is None:
            rows = self._rows * (OVERSAMPLING if number in self._textures else 1)
            (picture,), seen = onto_grid(
                to_grey(_read(self.collection.pictures[number], number + 1)), rows, self._given
            )
            seen = torch.ones_like(picture, dtype=torch.bool) if seen is None else seen
            found = picture.where(seen, picture[seen].mean()).round().clamp(0, 255).byte(), seen
            if len(self._kept) >= self._room:
                del self._kept[next(iter(self._kept))]
        self._kept[number] = found
        return found


class PosedBatches(IterableDataset[PosedBatch]):
    """An endless dataset. A batch depends only on the seed, the step and the process, so a run can resume."""

    def __init__(self, panoramas: Panoramas, numbers: Sequence[int], size: int, seed: int, first_step: int) -> None:
        self._panoramas, self._numbers, self._size = panoramas, numbers, size
        self._seed, self._first_step = seed, first_step

    def __iter__(self) -> Iterator[PosedBatch]:
        worker = get_worker_info()
        place, workers = (0, 1) if worker is None else (worker.id, worker.num_workers)
        for step in itertools.count(self._first_step + place, workers):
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
