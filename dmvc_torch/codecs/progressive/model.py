"""The `progressive` decoder model, set up for one stream."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.inputs import Inputs
from dmvc_torch.codecs.options import refuse_options
from dmvc_torch.codecs.progressive.contexts import ContextBuilder, Predictor
from dmvc_torch.codecs.progressive.priors import LAPLACIAN, MOTION, STEREO, as_prior, prior_hash, shipped_prior
from dmvc_torch.codecs.progressive.rate import probabilities, restored
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage
from dmvc_torch.codecs.wynerziv.model import Model, Reconstruction
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.stream import Receipt, damaged
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.context import Context
from dmvc_torch.sideinfo.decoded import Decoded
from dmvc_torch.sideinfo.lockstep import at_once
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.sideinfo.priors import LaplacianPrior
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import BANDS, inverse_dct

MODEL = "progressive-1"


def build_model(layout: Layout, inputs: Inputs) -> Model:
    refuse_options("the progressive codec", inputs.options)
    prior, restorer, value = settle_priors(MODEL, STEREO, inputs.prior, inputs.stream.receipt, inputs.device)
    references = [to_planes(each.float()) for each in inputs.references]
    return Model(MODEL, Views(layout, [references], inputs.device, prior, restorer), (), value)


@dataclass(frozen=True)
class Views:
    """Makes the model of a tile. references: for each picture and each of its references, the planes."""

    layout: Layout
    references: list[list[list[Tensor]]]
    device: torch.device
    prior: nn.Module
    restorer: nn.Module

    def __call__(self, tile: Region) -> "TileDecoder":
        predictor, like = partial(ViewPredictor, self.references), torch.zeros((), device=self.device)
        return TileDecoder(self.layout, predictor, len(self.references), like, self.prior, self.restorer, tile)


def merge(several: list[Views]) -> Views:
    """They have one layout and one prior."""
    return replace(several[0], references=[own for each in several for own in each.references])


def settle_priors(
    model: str, default: str, given: object, receipt: Receipt | None, device: torch.device
) -> tuple[nn.Module, nn.Module, int]:
    """The prior, the module that restores, and the prior's hash."""
    prior = as_prior(given, device, default)
    value = prior_hash(prior)
    if receipt is not None:
        if receipt.model != model or receipt.prior is None or receipt.settings:
            raise damaged(f"{receipt.model} with its settings is no decoder model of the progressive codec")
        if receipt.prior != value:
            expected, found = (_describe(each, device) for each in (receipt.prior, value))
            named = f" ({given})" if isinstance(given, str | os.PathLike) and given != found else ""
            raise DmvcError(f"the stream was received with the prior {expected}, not with {found}{named}")
    return prior, prior if hasattr(prior, "restore") else shipped_prior(default, device), value


def _describe(value: int, device: torch.device) -> str:
    names = {prior_hash(shipped_prior(name, device)): name for name in (STEREO, MOTION)}
    return {**names, prior_hash(LaplacianPrior()): LAPLACIAN}.get(value, f"{value:08x}")


class TileDecoder:
    """Implements `TileModel`. `like` has the dtype and the device to work in."""

    def __init__(
        self,
        layout: Layout,
        predictor: Callable[[Region, Decoded], Predictor],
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
        self._most = at_once(layout.frames * tile.rows * tile.columns * BANDS, like.device)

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
        """Of as many streams as should share a call of the prior."""
        size = len(context.step) // self._streams * self._most
        return (context.apply(itemgetter(slice(first, first + size))) for first in range(0, len(context.step), size))
