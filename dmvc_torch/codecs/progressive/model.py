"""The `progressive` decoder model, set up for one stream."""

import os
from functools import partial

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.inputs import Inputs
from dmvc_torch.codecs.progressive.contexts import ContextBuilder
from dmvc_torch.codecs.progressive.priors import LAPLACIAN, SHIPPED, as_prior, prior_hash, shipped_prior
from dmvc_torch.codecs.progressive.rate import probabilities, restored
from dmvc_torch.codecs.wynerziv.decoder import Model
from dmvc_torch.codecs.wynerziv.layout import Layout, Stage
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import damaged
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.sideinfo.priors import LaplacianPrior
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import BANDS, inverse_dct

MODEL = "progressive-1"


def build_model(layout: Layout, inputs: Inputs) -> Model:
    inputs.options.require_none("progressive")
    prior = as_prior(inputs.prior, inputs.device)
    value, receipt = prior_hash(prior), inputs.stream.receipt
    if receipt is not None:
        if receipt.model != MODEL or receipt.prior is None or receipt.settings:
            raise damaged(f"{receipt.model} with its settings is no decoder model of the progressive codec")
        if receipt.prior != value:
            expected, given = (_describe(each, inputs.device) for each in (receipt.prior, value))
            named = (
                f" ({inputs.prior})" if isinstance(inputs.prior, str | os.PathLike) and inputs.prior != given else ""
            )
            raise DmvcError(f"the stream was received with the prior {expected}, not with {given}{named}")
    restorer = prior if hasattr(prior, "restore") else shipped_prior(inputs.device)
    references = [to_planes(reference.float()) for reference in inputs.references]
    return Model(MODEL, partial(TileDecoder, layout, references, prior, restorer, inputs.device), prior=value)


def _describe(value: int, device: torch.device) -> str:
    names = {prior_hash(shipped_prior(device)): SHIPPED, prior_hash(LaplacianPrior()): LAPLACIAN}
    return names.get(value, f"{value:08x}")


class TileDecoder:
    """Implements `TileModel`."""

    def __init__(
        self,
        layout: Layout,
        references: list[list[Tensor]],
        prior: nn.Module,
        restorer: nn.Module,
        device: torch.device,
        tile: Region,
    ) -> None:
        self._builder = ContextBuilder(references, tile, layout.quantisers[0], device)
        self._prior, self._restorer = prior, restorer
        self._planes: list[Tensor] = []

    def side_information(self, stage: Stage, levels: int) -> Tensor:
        return probabilities(self._prior, self._builder.context(stage), levels)

    def update(self, stage: Stage, indices: Tensor) -> None:
        self._builder.update(stage, indices)
        if stage.bands.stop == BANDS:
            self._planes.append(inverse_dct(restored(self._restorer, self._builder.context(None))))

    def matches(self) -> list[Match]:
        return self._builder.matches()

    def reconstruct(self) -> list[Tensor]:
        return self._planes
