"""The `progressive` decoder's knowledge of one tile, from stage to stage."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.blocks.layout import Layout, Stage
from dmvc_torch.codecs.blocks.model import Reconstruction
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.context import Context
from dmvc_torch.codecs.progressive.context_builder import ContextBuilder, Predictor
from dmvc_torch.codecs.progressive.prediction import probabilities, restored
from dmvc_torch.codecs.progressive.vmap_tasks import planes_per_call
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.transform.dct import BANDS, inverse_dct


class TileDecoder:
    """Implements `TileModel`. `like` has the dtype and the device to work in."""

    def __init__(
        self,
        layout: Layout,
        predictor: Callable[[Region, DecodedBins], Predictor],
        frames: int,
        like: Tensor,
        prior: nn.Module,
        restorer: nn.Module,
        tile: Region,
    ) -> None:
        self._builder = ContextBuilder(partial(predictor, tile), tile, layout.quantisers[0], frames, like)
        self._prior, self._restorer = prior, restorer
        self._planes: list[Tensor] = []
        self._streams = frames // layout.frames
        self._most = planes_per_call(layout.frames * tile.rows * tile.columns * BANDS, like.device)

    def side_information(self, stage: Stage, levels: Sequence[int]) -> list[Tensor | None]:
        context = self._builder.context(stage).apply(lambda each: each.float() if each.is_floating_point() else each)
        found: list[Tensor | None] = []
        for part in self._in_parts(context):
            wanted = levels[len(found) :][: self._most]
            rows = probabilities(self._prior, part, most).chunk(len(wanted)) if (most := max(wanted)) else []
            found += [
                rows[n][:, (most - own) // 2 : (most + own) // 2] if own else None for n, own in enumerate(wanted)
            ]
        return found

    def update(self, stage: Stage, indices: Tensor) -> None:
        self._builder.update(stage, indices)
        if stage.bands.stop == BANDS:
            parts = [restored(self._restorer, part) for part in self._in_parts(self._builder.context(None))]
            self._planes.append(inverse_dct(torch.cat(parts)))

    def matches(self) -> list[Match]:
        return self._builder.predictor.matches()

    def reconstruct(self) -> Reconstruction:
        return Reconstruction(self._planes, self._builder.predictor.shifts())

    def _in_parts(self, context: Context) -> Iterator[Context]:
        """Split a context into parts of as many streams as should share a call of the prior."""
        size = len(context.step) // self._streams * self._most
        return (context.apply(itemgetter(slice(first, first + size))) for first in range(0, len(context.step), size))
