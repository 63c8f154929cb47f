"""`PanoramaDataModule`: posed pairs of panoramas for Lightning."""

import os
from pathlib import Path

import lightning
from torch.utils.data import DataLoader

from dmvc_torch.codecs.geometric.panoramas import as_rows
from dmvc_torch.codecs.inputs import Picture, PoseSource
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.learning.datasets.panorama_pairs import collect, find_mask
from dmvc_torch.learning.datasets.panoramas import MEMORY, Panoramas, PosedBatch, PosedBatches
from dmvc_torch.learning.settings import DictionaryTraining
from dmvc_torch.learning.synthetic.rng import Rng


class PanoramaDataModule(lightning.LightningDataModule):
    """Batches of posed pairs, read from disk as they are needed. Training has no epochs, so give a `max_steps`.

    A batch has `pictures` [B, 2, rows, 2 * rows], grey, with the mean 0 and the deviation 1; the second view's `pose`;
    and a `mask` like the pictures. `str(module)` says what was found.

    Args:
        data: A folder as for `dmvc train dictionary`; a list of (first, second, pose); or a list of single panoramas,
            from which pairs are rendered.
        resolution: The rows of a batch's pictures.
        batch_size: The pairs in a batch.
        pose: The second view's pose, for pairs that have none.
        poses: A pose table, a reconstruction or a trajectory.
        mask: A panorama that is white where the cameras see.
        seed: It fixes the held-out pairs, and each step's batch.
        workers: Processes that read and render.
        memory: The most bytes of scaled pictures that each keeps.

    Raises:
        DmvcError: If a picture is no panorama, or a file of poses does not belong to the pictures.

    Example:
        >>> import dmvc_torch
        >>> data = dmvc_torch.PanoramaDataModule("panoramas", resolution=16)
        >>> next(iter(data.train_dataloader())).pictures.shape
        torch.Size([1, 2, 16, 32])
    """

    def __init__(
        self,
        data: object,
        resolution: int = DictionaryTraining.resolution,
        batch_size: int = DictionaryTraining.batch_size,
        *,
        pose: PoseSource | None = None,
        poses: str | os.PathLike[str] | None = None,
        mask: Picture | None = None,
        seed: int = 0,
        workers: int = 0,
        memory: int = MEMORY,
    ) -> None:
        super().__init__()
        if batch_size < 1 or workers < 0:
            raise DmvcError(f"a batch has 1 pair or more, and 0 workers or more, not {batch_size} and {workers}")
        self.resolution, self.batch_size, self._seed, self._workers = as_rows(resolution), batch_size, seed, workers
        source = Path(data) if isinstance(data, str | os.PathLike) else data
        found = collect(source, pose, None if poses is None else Path(poses))
        self.mask = find_mask(source) if mask is None and isinstance(source, Path) else mask
        self.panoramas = Panoramas(found, self.resolution, self.mask, memory)
        self.kept, self.held_out = self.panoramas.split(seed)
        self.first_step, self.validation_batches = 0, 4
        if found.warning is not None:
            notice(found.warning)

    def __str__(self) -> str:
        return str(self.panoramas.collection)

    def train_dataloader(self) -> DataLoader[PosedBatch]:
        batches = PosedBatches(self.panoramas, self.kept, self.batch_size, self._seed, self.first_step)
        return DataLoader(batches, batch_size=None, num_workers=self._workers)

    def val_dataloader(self) -> DataLoader[PosedBatch]:
        batches = [
            self.panoramas.batch(self.held_out, 2, Rng(f"validation {n}")) for n in range(self.validation_batches)
        ]
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]
