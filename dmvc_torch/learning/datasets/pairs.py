"""Any dataset of pairs, as batches of crops."""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset
from torchvision.transforms import v2

from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.datasets import find_scenes
from dmvc_torch.transform.colour import to_grey

Pairs = Dataset | Sequence[Any] | str | os.PathLike[str]

CROP = (192, 384)  # wide, since both views are cut at one place and most rigs lie side by side
_HELD_OUT = 10  # one item in this many


class PairsDataModule(lightning.LightningDataModule):
    """Batches of crops for `PyramidModule`. All views of an item are cut at the same place.

    Args:
        train: A torch `Dataset` or a list of items (target, reference, ...), with pictures in any form that `encode`
            takes; or a folder as for `dmvc train prior`, whose pairs serve both ways round.
        validation: The same. By default a tenth of `train` is held out, if it has a length.
        batch_size: Items.
        crop: Rows and columns, or one number for both. It shrinks to the first item's size; smaller ones are padded.
        transform: For the crops of a training item together, floats [views, C, H, W], such as one of torchvision's.
        num_workers: As for a `DataLoader`.

    Example:
        >>> import dmvc_torch
        >>> data = dmvc_torch.PairsDataModule([("right.png", "left.png")] * 3, crop=16)
        >>> [each.shape for each in next(iter(data.train_dataloader()))]
        [torch.Size([2, 1, 16, 16]), torch.Size([2, 1, 16, 16])]
    """

    def __init__(
        self,
        train: Pairs,
        validation: Pairs | None = None,
        batch_size: int = 2,
        crop: int | tuple[int, int] = CROP,
        transform: Callable[[Tensor], Tensor] | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        is_folder = isinstance(train, str | os.PathLike)
        kept, held_out = _items(train), None if validation is None else _items(validation)
        if held_out is None and not isinstance(kept, IterableDataset):
            kept, held_out = (Subset(kept, each) for each in split(range(len(kept)), 0))
        self._train = both_ways(kept) if is_folder else kept
        both = isinstance(train if validation is None else validation, str | os.PathLike)
        self._validation = both_ways(held_out) if both else held_out
        first = _views(next(iter(self._train)) if isinstance(self._train, IterableDataset) else self._train[0])
        rows, columns = (crop, crop) if isinstance(crop, int) else crop
        self._shape = len(first), first.shape[1], min(rows, first.shape[2]), min(columns, first.shape[3])
        self.batch_size, self.transform, self.num_workers = batch_size, transform, num_workers

    def train_dataloader(self) -> DataLoader:
        cut = v2.RandomCrop(self._shape[2:])
        return self._loader(self._train, cut if self.transform is None else v2.Compose([cut, self.transform]), True)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return [] if self._validation is None else self._loader(self._validation, v2.CenterCrop(self._shape[2:]), False)

    def _loader(self, items: Any, cut: Callable[[Tensor], Tensor], shuffle: bool) -> DataLoader:
        shuffle = shuffle and not isinstance(items, IterableDataset)
        collate = _Collate(self._shape, cut)
        return DataLoader(items, self.batch_size, shuffle=shuffle, num_workers=self.num_workers, collate_fn=collate)


def split(items: Sequence[Any], seed: int) -> tuple[list[Any], list[Any]]:
    """Return the items to train on, and a tenth to validate on. A single one has to serve for both."""
    shuffled, count = Rng(seed).sample(list(items), len(items)), max(1, len(items) // _HELD_OUT)
    return shuffled[count:] or shuffled, shuffled[:count]


def both_ways(scenes: Any) -> list[tuple[object, object]]:
    """Pair each view of each scene with the next one, and with the one before."""
    return [pair for views in scenes for each in itertools.pairwise(views) for pair in (each[::-1], each)]


@dataclass(frozen=True)
class _Collate:
    """Brings items to one shape, [views, C, H, W], and stacks each view's."""

    shape: tuple[int, int, int, int]
    cut: Callable[[Tensor], Tensor]

    def __call__(self, items: list[object]) -> list[Tensor]:
        return list(torch.stack([self._crop(_views(item)) for item in items], 1))

    def _crop(self, views: Tensor) -> Tensor:
        count, channels, rows, columns = self.shape
        if len(views) != count:
            raise DmvcError(f"an item of the dataset has {len(views)} views, and its first has {count}")
        views = to_grey(views) if channels == 1 else views.expand(-1, channels, -1, -1)
        padding = [0, 0, max(0, columns - views.shape[3]), max(0, rows - views.shape[2])]
        return self.cut((v2.functional.pad(views, padding, padding_mode="edge") if any(padding) else views) / 255)


def _items(pairs: Pairs) -> Any:
    if isinstance(pairs, str | os.PathLike):
        return [scene.views for scene in find_scenes(Path(pairs))]
    if not isinstance(pairs, IterableDataset) and not (hasattr(pairs, "__len__") and len(pairs)):
        raise DmvcError("there are no pairs to train on; pass a folder, a Dataset or a list")
    return pairs


def _views(item: Any) -> Tensor:
    """Read an item's pictures, as uint8 [views, C, H, W]."""
    given = list(item.values()) if isinstance(item, Mapping) else item
    if not isinstance(given, list | tuple) and getattr(given, "ndim", 0) != 4:
        raise DmvcError(f"an item of the dataset must be (target, reference, ...), not a {type(item).__name__}")
    views = [as_picture(each, "a training picture").cpu() for each in given]
    if len({each.shape[1:] for each in views}) != 1:
        sizes = " and ".join(f"{each.shape[2]}x{each.shape[1]}" for each in views)
        raise DmvcError(f"the views of an item must have one size, not {sizes or 'none'}")
    return torch.stack(torch.broadcast_tensors(*views))
