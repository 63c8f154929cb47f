"""Side information for a picture's residual: other frames, warped to it ever better as it becomes known (eq. 1)."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.multiterminal.compensation import predict
from dmvc_torch.codecs.multiterminal.fusion import FusedMotion, align
from dmvc_torch.codecs.multiterminal.h264 import transform
from dmvc_torch.codecs.multiterminal.h264.vectors import NONE
from dmvc_torch.codecs.multiterminal.history import Reference, ReferenceBuffer
from dmvc_torch.codecs.multiterminal.layout import Layout
from dmvc_torch.codecs.multiterminal.residual_prior import ResidualContext
from dmvc_torch.transform.resampling import fill, is_inside, pixel_places, pool, read_along, repeated, resize, smooth

_ALIGNED_BANDS = (0, 3)  # known when the other frames are aligned anew
_AGREEING = 1.0  # pixels within which the stream's vectors confirm the fused motion


class ResidualEvidence:
    """Builds the contexts of a picture's residual.

    fused: None for an intra picture. vectors: of all partitions, int64 [partitions, 2].
    """

    flow: Tensor  # of the pixels into the latest reference, [1, 2, H, W]
    vectors: Tensor  # of the blocks, by the stream alone, [1, 2, rows, columns]

    def __init__(
        self, layout: Layout, history: ReferenceBuffer, fused: FusedMotion | None, left: Tensor | None, vectors: Tensor
    ) -> None:
        owner, qp, kind, coded = (
            torch.from_numpy(each).to(vectors.device) for each in (layout.owner, layout.qp, layout.kind, layout.coded)
        )
        self._left, self._is_inter = left, repeated(owner != NONE, transform.SIDE)
        self._earlier = None if fused is None else history.references[0].planes
        blank = torch.zeros(1, *self._is_inter.shape, device=vectors.device)
        nothing = blank.new_zeros(1, transform.BANDS, *owner.shape)
        self._context = ResidualContext(
            blank, None, blank, nothing, owner.new_zeros(1), qp[None], kind[None], coded[None], nothing[:, 0]
        )
        self.flow, self.vectors = torch.stack([blank, blank], 1).double(), nothing[:, :2].double()
        if fused is None:
            return
        row, column = (owner != NONE).nonzero(as_tuple=True)
        references = vectors.new_tensor([each.reference for each in layout.partitions])[owner[row, column]]
        frames, own = [each.samples for each in history.references], vectors[owner[row, column]]
        blocks = blank.new_zeros(transform.BANDS, *owner.shape)
        blocks[:, row, column] = predict(frames, torch.stack([column, row], 1), references, own).T.float()
        self.vectors[0, :, row, column] = (own.double() / (4 * (references[:, None] + 1))).T
        self.vectors = fill(self.vectors, (owner != NONE).double()[None, None])
        miss = (self.vectors - pool(fused.flow, transform.SIDE)).square().sum(1, keepdim=True) * (owner != NONE)
        confirmed = resize(smooth(1 / (1 + miss / _AGREEING**2), 2.0), blank.shape[1:])
        self.flow = resize(smooth(self.vectors, 1.0), blank.shape[1:]).lerp(
            fused.flow, (4 * confirmed - 0.6).clamp(0, 1)
        )
        self._to_left = fused.to_left
        guess = read_along(history.references[0].planes[:, :1], fused.flow)
        if left is not None:
            guess = guess.lerp(read_along(left, fused.to_left), fused.seen)
        prediction = torch.where(self._is_inter, functional.pixel_shuffle(blocks, transform.SIDE), guess[0].float())
        self._context = replace(self._context, prediction=prediction, seen=pool(fused.seen[0], transform.SIDE).float())

    def context(self, indices: Tensor, bands: int) -> ResidualContext:
        """Build the context in which so many bands of the indices [16, rows, columns] are known."""
        context = replace(self._context, indices=indices[None].float(), bands=self._context.bands + bands)
        if bands in _ALIGNED_BANDS:
            current = (context.prediction + transform.inverse(context.indices * transform.steps(context.qp)))[
                :, None
            ].double()
            if self._left is not None:
                self._to_left = align(current, self._left, self._to_left)
            left = current if self._left is None else read_along(self._left, self._to_left, "bicubic")
            self._context = replace(self._context, others=self._others(current, left))
        return replace(context, others=self._context.others)

    def final(self, indices: Tensor, decoded: Reference) -> ResidualContext:
        """Build the context for restoring, with all indices, those of intra blocks too."""
        current, left = decoded.planes.split(1, 1)
        seen = 0 * current
        if decoded.pair is not None:
            seen = decoded.pair.seen * is_inside(pixel_places(seen) + decoded.pair.to_left, seen.shape[-2:])
        return replace(
            self._context,
            prediction=torch.where(self._is_inter, self._context.prediction, current[0].float()),
            decoded=current[0].float(),
            others=self._others(current, left),
            indices=indices[None].float(),
            bands=self._context.bands + transform.BANDS,
            seen=pool(seen[0], transform.SIDE).float(),
        )

    def _others(self, current: Tensor, left: Tensor) -> Tensor:
        if self._earlier is None:
            return torch.cat([left, current, left], 1).float()
        self.flow = align(current, self._earlier[:, :1], self.flow)
        now, inside = torch.cat([current, left], 1), is_inside(pixel_places(left) + self.flow, left.shape[-2:])
        return torch.cat([left, torch.where(inside, read_along(self._earlier, self.flow, "bicubic"), now)], 1).float()
