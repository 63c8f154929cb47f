"""Any network for optical flow or stereo, as a matcher."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmvc_torch.codecs.pyramid.matcher import Pair


class FlowMatcher(nn.Module):
    """A matcher that runs a network on each level's two low bands, as RGB pictures [N, 3, h, w] in -1..1.

    Args:
        network: Takes the target and the reference. It returns a flow [N, 2, h, w] from the first to the second in
            pixels, or the disparity [N, 1, h, w] of a left target, or a list that ends with either.
        least_side: Smaller pictures are padded to this. torchvision's RAFT needs 128.
        multiple: Sides are padded to a multiple of this.

    Example:
        >>> from torchvision.models.optical_flow import raft_small
        >>> from dmvc_torch import PyramidPrior, pyramid
        >>> prior = PyramidPrior(matcher=pyramid.FlowMatcher(raft_small(), least_side=128))
    """

    dmvc_codec, dmvc_part = "pyramid", "matcher"

    def __init__(self, network: nn.Module, least_side: int = 1, multiple: int = 8) -> None:
        super().__init__()
        self.network, self.least_side, self.multiple = network, least_side, multiple

    def forward(self, pair: Pair) -> Tensor:
        height, width = size = pair.target.shape[2:]
        below, right = (-(-max(side, self.least_side) // self.multiple) * self.multiple - side for side in size)
        found = self.network(
            *(functional.pad(2 * each - 1, (0, right, 0, below), "replicate") for each in pair.pictures())
        )
        flow = (found[-1] if isinstance(found, list | tuple) else found)[..., :height, :width]
        return torch.cat([-flow, torch.zeros_like(flow)], 1) if flow.shape[1] == 1 else flow
