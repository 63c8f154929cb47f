"""Restoring H.264 key frames with the prior that restores all other frames."""

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.blocks.layout import CHROMA, Layout, region_of
from dmvc_torch.codecs.progressive.context import Context
from dmvc_torch.codecs.progressive.context_builder import Prediction, assemble, guide_of
from dmvc_torch.codecs.progressive.prediction import restored
from dmvc_torch.codecs.progressive.shrinkage import shrink
from dmvc_torch.media.h264 import step_of
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.transform.dct import BANDS, dct, inverse_dct, pad_to_blocks
from dmvc_torch.transform.quantiser import Quantiser

_THRESHOLDS = (0.35, 0.22, 0.55)  # in H.264's steps; 0.3 to 0.4 was best alone, on rendered clips


@torch.no_grad()
def restore_key(restorer: nn.Module, layout: Layout, planes: list[Tensor], qp: int) -> list[Tensor]:
    """Restore a decoded key frame, given and returned as planes by component, [channels, H, W]."""
    whole = [pad_to_blocks(each).clone() for each in planes]
    for tile in layout.tiles:
        for component, context in enumerate(key_contexts(planes, qp, tile)):
            region_of(tile, component).of_pixels(whole[component]).copy_(inverse_dct(restored(restorer, context)))
    return layout.cropped(whole)


def key_contexts(planes: list[Tensor], qp: int, tile: Region) -> list[Context]:
    """For each component of decoded key frames, [frames * channels, H, W].

    The indices are the decoded coefficients in H.264's steps, not rounded, so each bin is a step around one. All are
    known and all are wanted, which marks a key frame. The hypotheses are the frame with more or less detail dropped.
    """
    step = step_of(qp)
    quantiser = Quantiser((step,) * BANDS, (0.5,) * BANDS)
    parts = [pad_to_blocks(region_of(tile, component).of_pixels(each)) for component, each in enumerate(planes)]
    contexts = []
    for component, part in enumerate(parts):
        decoded, hypotheses = dct(part), dct(shrink(part, tuple(step * each for each in _THRESHOLDS)))
        guide = guide_of(parts[0]) if component == CHROMA else torch.zeros_like(decoded)
        weight = torch.full_like(guide[:, : len(_THRESHOLDS)], 1 / len(_THRESHOLDS))
        spread = (hypotheses[:, 1] - hypotheses[:, 2]).abs()
        found = Prediction(hypotheses[:, 0], spread, hypotheses, weight, torch.zeros_like(weight))
        every = torch.ones_like(decoded, dtype=torch.bool)
        contexts.append(assemble(found, quantiser, every, every, decoded / step, guide))
    return contexts
