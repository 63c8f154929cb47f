"""The contexts that the `progressive` decoder would have. It sees only verified indices, so no parity is needed."""

from functools import partial

import torch

from dmvc_torch import load_prior
from dmvc_torch.codecs.blocks.layout import Layout, region_of
from dmvc_torch.codecs.progressive.context_builder import ContextBuilder
from dmvc_torch.codecs.progressive.encoder import SCHEME
from dmvc_torch.codecs.progressive.prediction import probabilities
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.codecs.references import as_references
from dmvc_torch.exchange.nodes import FLOOR, planes_needed
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import dct


@torch.no_grad()
def stages_of(layout, target, references):
    """Yield each stage's context and indices. target: planes by component. references: those of each picture."""
    tile = layout.whole
    predictor = partial(ViewPredictor, references, tile)
    builder = ContextBuilder(predictor, tile, layout.quantisers[0], len(target[0]), target[0])
    indices = [each.quantise(dct(region_of(tile, n).of_pixels(target[n]))) for n, each in enumerate(layout.quantisers)]
    for stage in layout.stages:
        yield builder.context(stage), indices[stage.component]
        builder.update(stage, stage.take(indices[stage.component]))


@torch.no_grad()
def ideal_bits(picture, references, prior=None):
    """An estimate for a picture of one tile, at quality 50."""
    layout, total = Layout(SCHEME, picture.shape[2], picture.shape[1], len(picture) == 3, 50), 0.0
    target, *others = (to_planes(each.float()) for each in (picture, *as_references(references, picture.shape, "cpu")))
    prior = prior or load_prior("stereo-1")
    for context, indices in stages_of(layout, target, [others]):
        if planes := planes_needed(wanted := context.select(indices).long()):
            table = probabilities(prior, context, 2**planes)
            share = table.gather(1, wanted[:, None] + 2 ** (planes - 1))[:, 0] / (table.sum(1) + 1e-9)
            total -= float((share + FLOOR / 2**planes).log2().sum())
    return total
