"""The decoder's reference frames, and the motion that it predicts from them."""

from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.multiterminal.compensation import half_samples
from dmvc_torch.codecs.multiterminal.fusion import FusedMotion, MatchedPair, fuse, match_pair
from dmvc_torch.codecs.multiterminal.h264.transform import SIDE
from dmvc_torch.errors import damaged
from dmvc_torch.mrf.rig import Rig
from dmvc_torch.transform.resampling import pixel_places, pool, read_along, read_at, resize

_MOST_REFERENCES = 16


@dataclass(frozen=True)
class Reference:
    """A decoded frame. Pictures are float64 [1, C, H, W]."""

    planes: Tensor  # its luma, and the left camera's as it would look from here
    samples: Tensor  # `half_samples`
    flow: Tensor  # of its blocks into the reference before it, [1, 2, rows, columns]
    vectors: Tensor  # the same by the stream's vectors alone
    pair: MatchedPair | None


class ReferenceBuffer:
    """The decoded frames, the latest first. If a stream orders its references otherwise, that only costs rate."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.references: deque[Reference] = deque(maxlen=_MOST_REFERENCES)

    def predict_motion(self, left: Tensor | None) -> FusedMotion:
        """Predict the next frame's motion. With no left camera, it goes on as it was."""
        if not self.references:
            raise damaged("a picture is predicted from none")
        latest = self.references[0]
        if left is not None and latest.pair is not None:
            return fuse(latest.pair, left, self._rig)
        flow = resize(latest.vectors, latest.planes.shape[-2:])
        return FusedMotion(flow, 0 * flow, 0 * flow[:, :1], 0 * flow[:, :1])

    def chained(self, flow: Tensor, count: int) -> Tensor:
        """A flow of pixels into the latest reference, as flows of blocks into so many: [count, 2, rows, columns]."""
        flows = [pool(flow, SIDE)]
        for number in range(count - 1):
            earlier = self.references[min(number, len(self.references) - 1)].flow
            flows.append(flows[-1] + read_at(earlier, pixel_places(earlier) + flows[-1] / SIDE))
        return torch.cat(flows)

    def reference(self, luma: Tensor, left: Tensor | None, flow: Tensor, vectors: Tensor) -> Reference:
        """Make a reference of decoded luma, uint8 [H, W], with the flow of its pixels."""
        right = luma[None, None].double()
        pair = None if left is None else match_pair(left, right, self._rig)
        seen = right if pair is None else read_along(pair.left, pair.to_left, "bicubic")
        return Reference(torch.cat([right, seen], 1), half_samples(luma), pool(flow, SIDE), vectors, pair)

    def add(self, reference: Reference) -> None:
        if self.references:  # only the latest one's pictures are used
            older = self.references[0]
            self.references[0] = Reference(older.planes[:0].clone(), older.samples, older.flow, older.vectors, None)
        self.references.appendleft(reference)
