"""The words of a megapixel colour picture: its indices, with the probabilities that `progressive` gives them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from dmvc_torch import load_prior
from dmvc_torch.codecs.progressive.encoder import SCHEME
from dmvc_torch.codecs.progressive.rate import examples, probabilities
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.codecs.wynerziv.words import planes_needed
from dmvc_torch.evaluation.anchors import hevc_intra
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.quantiser import index_of

SIZE = 1024, 832  # of InStereo2K in the papers
QP_FOR_QUALITY = {28: 37, 44: 32, 60: 27}  # of the reference


@dataclass(frozen=True)
class Indices:
    """The indices of one stage in one tile."""

    stage: int
    values: Tensor  # int16 [symbols]
    probabilities: Tensor  # [symbols, levels], from -levels / 2 up


def load_pair(left: Path, right: Path, quality: int) -> tuple[Tensor, Tensor]:
    """Read the right view, and the left one as HEVC intra leaves it: uint8 [3, H, W] each."""
    views = (ImageOps.fit(Image.open(each).convert("RGB"), SIZE, Image.LANCZOS) for each in (right, left))
    target, reference = (np.array(view).transpose(2, 0, 1) for view in views)
    return torch.tensor(target), torch.tensor(hevc_intra(reference, QP_FOR_QUALITY[quality])[2])


@torch.no_grad()
def words_of(target: Tensor, reference: Tensor, quality: int) -> Iterator[Indices]:
    layout, prior = Layout(SCHEME, *SIZE, True, quality), load_prior()
    own, other = (to_planes(each.float()) for each in (target, reference))
    for tile in layout.tiles:
        found = examples(layout, own, partial(ViewPredictor, [[other]], tile), tile)
        for stage, example in enumerate(each for each in found if each.context.wanted.any()):
            context = example.context
            values = index_of(context.select(example.coefficients), context.select(context.rounding))
            yield Indices(stage, values.short(), probabilities(prior, context, 2 ** max(1, planes_needed(values))))
