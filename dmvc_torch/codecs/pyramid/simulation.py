"""The decoder's model run on known indices, with no parity: an estimate of the bits, and the picture."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid import analysis
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.model import PyramidPrior, Views, Walk


@dataclass(frozen=True)
class Estimate:
    """An oracle's figures, not a rate."""

    bits: Tensor  # [B, levels]: the prior's information in the details, from level 1
    images: Tensor  # [B, C, H, W] in 0..255


def estimate(pixels: Tensor, views: Views, layout: Layout, parts: PyramidPrior) -> Estimate:
    """Code pictures [B, C, H, W] in 0..255 with an ideal code."""
    indices = analysis.quantise(analysis.decompose(analysis.to_opponent(pixels, layout.step), layout.levels))
    walk, bits = Walk(layout, parts, views, indices.low), []
    for details in reversed(indices.details):
        walk.begin()
        height, width = details.shape[-2:]
        sent = torch.ones_like(details)
        sent[:, layout.channels :] = 0
        own, sent = (functional.pad(each.flatten(1, 2), (0, width % 2, 0, height % 2)) for each in (details, sent))
        total = pixels.new_zeros(len(pixels))
        for stage in layout.stages_of(walk.level):
            context = walk.context(stage.quarters)
            total = total + (parts.prior(context).information(context.select(own)) * context.select(sent)).sum(
                (1, 2, 3)
            )
            walk.update(stage.quarters, context.select(own))
        bits.append(total)
    images = analysis.from_opponent(parts.restorer(walk.decoded()), layout.step, layout.colour)
    return Estimate(torch.stack(bits[::-1], 1), images)
