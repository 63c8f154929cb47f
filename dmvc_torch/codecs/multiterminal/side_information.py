"""Side information for a picture's vectors and residual, stage by stage. Decoding and training share this."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.syntax import Picture
from dmvc_torch.codecs.multiterminal.h264.transform import BANDS
from dmvc_torch.codecs.multiterminal.h264.vectors import set_vectors, vectors_of
from dmvc_torch.codecs.multiterminal.history import ReferenceBuffer
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES, Layout, Numbers, luma_indices, set_inter_indices
from dmvc_torch.codecs.multiterminal.residual_candidates import ResidualEvidence
from dmvc_torch.codecs.multiterminal.residual_prior import ResidualContext
from dmvc_torch.codecs.multiterminal.vector_candidates import VectorEvidence
from dmvc_torch.codecs.multiterminal.vector_prior import VectorContext
from dmvc_torch.mrf.rig import Rig


class SymbolSource(Protocol):
    """Supplies the withheld values: the request loop in a decoder, and the truth in training."""

    def vectors(self, context: VectorContext, words: list[Numbers]) -> Tensor:
        """Return the vectors of one stage's partitions, word after word: int64 [n, 2]."""

    def indices(self, context: ResidualContext, bands: slice, words: list[Numbers]) -> Tensor:
        """Return the indices of these bands in the coded blocks, word after word: [bands, blocks]."""


class SideInformationBuilder:
    """Keeps the reference frames. For each picture in turn, call `complete` and then `finish`."""

    def __init__(self, rig: Rig, device: torch.device) -> None:
        self._history, self._device = ReferenceBuffer(rig), device

    def complete(
        self, picture: Picture, layout: Layout, withheld: Withheld, left: Tensor | None, source: SymbolSource
    ) -> None:
        """Fill in what the picture withholds. left: that camera's luma, float64 [1, 1, H, W]."""
        fused = self._history.predict_motion(left) if layout.partitions else None
        if fused is not None and withheld.vectors:
            evidence = VectorEvidence(layout, self._history, fused, left)
            found = fused.flow.new_zeros(len(layout.partitions), 2)
            known = torch.zeros_like(found[:, 0], dtype=torch.bool)
            for stage, words in enumerate(layout.vector_words()):
                if words:
                    wanted = torch.from_numpy(np.concatenate(words)).to(self._device)
                    found[wanted] = source.vectors(evidence.context(wanted, known, found, stage), words).to(found)
                    known[wanted] = True
            set_vectors(picture, layout.partitions, [(x, y) for x, y in found[layout.sent].long().tolist()])
        vectors = torch.tensor(vectors_of(picture, layout.partitions), dtype=torch.int64, device=self._device)
        self._left, self._evidence = left, ResidualEvidence(layout, self._history, fused, left, vectors)
        if withheld.residual and (blocks := layout.residual_words()):
            indices = torch.zeros(BANDS, *layout.coded.shape, dtype=torch.int16, device=self._device)
            coded = torch.from_numpy(layout.coded).to(self._device)
            for bands in RESIDUAL_STAGES:
                context = self._evidence.context(indices, bands.start)
                indices[bands, coded] = source.indices(context, bands, blocks).to(indices)
            set_inter_indices(picture, layout, indices.cpu().numpy())

    def finish(self, picture: Picture, luma: Tensor) -> Callable[[], ResidualContext]:
        """Take the decoded luma, uint8 [H, W]. The result forms what a `Restorer` needs."""
        evidence = self._evidence
        decoded = self._history.reference(luma, self._left, evidence.flow, evidence.vectors)
        if picture.slices[0].is_reference:
            self._history.add(decoded)
        return lambda: evidence.final(torch.from_numpy(luma_indices(picture)).to(self._device), decoded)
