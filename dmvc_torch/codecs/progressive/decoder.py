"""The `progressive` decoder: its model for pictures, plugged into the shared loop."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.blocks.layout import Layout
from dmvc_torch.codecs.blocks.model import Model
from dmvc_torch.codecs.blocks.pictures import decode_pictures, prepare_blocks
from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.progressive.checkpoints import STEREO, as_prior, load_prior, prior_bytes, resolve_priors
from dmvc_torch.codecs.progressive.encoder import SCHEME
from dmvc_torch.codecs.progressive.tile import TileDecoder
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.transform.colour import to_planes

__all__ = ["decode_batch", "load_prior", "prepare_picture", "prior_bytes", "shared_prior"]

shared_prior = as_prior
MODEL = "progressive-1"


def build_model(layout: Layout, inputs: StreamInput, pictures: list[Tensor], prior: object = None) -> Model:
    module, restorer, value = resolve_priors(MODEL, STEREO, prior, inputs.stream.receipt, inputs.device)
    references = [to_planes(each.float()) for each in pictures]
    return Model(MODEL, ViewModels(layout, [references], inputs.device, module, restorer), (), value)


@dataclass(frozen=True)
class ViewModels:
    """Builds the `TileModel` of any tile of some pictures. references: by picture and reference, the planes."""

    layout: Layout
    references: list[list[list[Tensor]]]
    device: torch.device
    prior: nn.Module
    restorer: nn.Module

    def __call__(self, tile: Region) -> TileDecoder:
        predictor, like = partial(ViewPredictor, self.references), torch.zeros((), device=self.device)
        return TileDecoder(self.layout, predictor, len(self.references), like, self.prior, self.restorer, tile)


def merge(several: list[ViewModels]) -> ViewModels:
    """Join the models of pictures that have one layout and one prior into the model of their batch."""
    return replace(several[0], references=[own for each in several for own in each.references])


prepare_picture = partial(prepare_blocks, SCHEME, build_model)
decode_batch = partial(decode_pictures, merge)
