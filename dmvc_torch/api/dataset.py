"""`DecodedDataset`: streams as pictures on a device, for a training loop."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, get_worker_info

from dmvc_torch.api.batches import BatchScheduler, Item, items_of
from dmvc_torch.api.sources import StreamSource
from dmvc_torch.codecs.inputs import Picture, Prior
from dmvc_torch.codecs.options import decoder_options
from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.devices import Device
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.manifest import ReferenceFolder, entries_among


class DecodedDataset(Dataset[Any]):
    """Pictures that are decoded when a `DataLoader` asks for them, each of its batches as one batch of the decoder.

    An item is uint8 [C, H, W] on the device. A camera's file is just read and restored, so no rate is measured.

    Args:
        streams: A folder of .dmvc files or a manifest, as `dmvc decode` takes them; or a list of streams.
        references: For a folder or a manifest: a folder or a picture, or a list of those, as for `--ref`. For a list of
            streams: as for `decode_batch`.
        device: Where to decode. With a GPU, the loader must have no workers and must not pin memory.
        transform: A function that each picture goes through, such as one of torchvision's.
        prior: As for `decode`.
        memory: As for `decode_batch`.
        **more: Further options that the codecs declare, such as `scale` or `salvage`.

    Raises:
        DmvcError: If a folder has no streams, or no reference for one. When an item is read: if it does not decode.

    Example:
        >>> import torch, dmvc_torch
        >>> streams = [dmvc_torch.encode("right.png", quality=each) for each in (30, 50, 70)]
        >>> pictures = dmvc_torch.DecodedDataset(streams, [["left.png"]] * 3)
        >>> [batch.shape for batch in torch.utils.data.DataLoader(pictures, batch_size=2, shuffle=True)]
        [torch.Size([2, 1, 24, 32]), torch.Size([1, 1, 24, 32])]
    """

    def __init__(
        self,
        streams: str | os.PathLike[str] | Iterable[StreamSource],
        references: Any | Iterable[Sequence[Picture] | Picture] = None,
        *,
        device: Device = None,
        transform: Callable[[Tensor], Any] | None = None,
        prior: Prior | None = None,
        memory: int | str | None = None,
        **more: Any,
    ) -> None:
        is_path = isinstance(streams, str | os.PathLike)
        self._items = _listed(os.fspath(streams), references) if is_path else items_of(streams, references, None)  # type: ignore[arg-type]
        self.device, self.transform, self._memory = device, transform, memory
        self._options = decoder_options(None, {"rate": False} | more, prior=prior)
        self._scheduler: BatchScheduler | None = BatchScheduler(self._options, device, memory, None)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if get_worker_info() is not None and torch.device(self.device or "cpu").type != "cpu":
            raise DmvcError(f"a DecodedDataset on {self.device} needs a DataLoader with num_workers=0")
        self._scheduler = self._scheduler or BatchScheduler(self._options, self.device, self._memory, None)
        items, found = [self._items[each] for each in indices], dict[int, Any]()
        for place, outcome in self._scheduler.decode(items):
            if not isinstance(outcome, DecodeResult):
                raise outcome
            found[place] = outcome.image
        return [self.transform(found[place]) if self.transform else found[place] for place in range(len(items))]

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is spawned loads the prior again."""
        return vars(self) | {"_scheduler": None}


def _listed(streams: str, references: Any) -> list[Item]:
    given = [references] if isinstance(references, str | os.PathLike) else [*(references or ())]
    folders = {
        n: ReferenceFolder(Path(each))
        for n, each in enumerate(given)
        if isinstance(each, str | os.PathLike) and Path(each).is_dir()
    }
    return [
        Item(
            entry.stream,
            entry.stream,
            [
                *entry.references,
                *(folders[n].of(entry.name, False) if n in folders else each for n, each in enumerate(given)),
            ],
            entry.poses,
        )
        for entry in entries_among([streams])
    ]
