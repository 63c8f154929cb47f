"""The right camera's motion from the left one's and the disparity (section V of the paper).

Both cameras see the same point make the same move. For small moves that keep the depth, the right motion is the left
one times the ratio of the point's depths along the two axes, which is eq. 10. Across, that ratio enters twice, where
eq. 9 has it once: a turned camera also sees the move foreshortened. Here each point is followed exactly.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.mrf.rig import Rig, from_rectified, to_rectified
from dmvc_torch.precision import any_float
from dmvc_torch.transform.resampling import pixel_places, read_at, splat

_FIT_STRIDE = 3
_FIT_SCALES = (16.0, 8.0, 4.0, 2.0, 1.0, 0.7, 0.5, 0.5)  # pixels of miss from which a point counts less, fit by fit
_RIDGE = 1e-4  # in a flat scene the depth's terms are undetermined, and go to 0
_APPROACH = (0.5, 2.0)
_NEARER_WINS = 6  # the power of the disparity by which points that land on one pixel are weighted


@dataclass(frozen=True)
class Tracks:
    """For each pixel of the left camera's earlier frame: where the right camera sees its point, [B, 2, H, W]."""

    before: Tensor
    after: Tensor
    priority: Tensor  # [B, 1, H, W], for `splat`


@any_float
def fuse_motion(disparity: Tensor, flow: Tensor, rig: Rig = Rig(), approach: Tensor | None = None) -> Tensor:
    """Derive the right camera's motion from the left camera's and from the disparity.

    Args:
        disparity: Of the earlier pair after `rig.rectify`, [..., H, W].
        flow: The left camera's motion, [..., 2, H, W].
        rig: The cameras' geometry.
        approach: Each left pixel's depth before over its depth after, [..., H, W]. The paper takes it as 1; for a
            camera that drives ahead, `rigid_motion` finds it.

    Returns:
        The motion of the right camera's earlier frame, [..., 2, H, W].

    Raises:
        DmvcError: If the shapes do not fit each other.

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> round(float(mrf.fuse_motion(torch.full((8, 16), 2.0), torch.ones(2, 8, 16)).mean()), 3)
        1.0
    """
    seen, moved = _as_batches(disparity, flow)
    tracks = follow_points(
        seen, moved, rig, 1.0 if approach is None else approach.expand_as(disparity).reshape_as(seen)
    )
    return splat(tracks.after - tracks.before, tracks.before, tracks.priority, flow.shape[-2:]).view_as(flow)


def follow_points(disparity: Tensor, flow: Tensor, rig: Rig, approach: Tensor | float) -> Tracks:
    """disparity and approach: [B, 1, H, W]."""
    start, end, nearness = _rectified(disparity, flow, rig)
    before, after = (
        from_rectified(rig.right, torch.cat([places[:, :1] - near + rig.offset, places[:, 1:]], 1))
        for places, near in ((start, nearness), (end, nearness * approach))
    )
    size = nearness.detach().abs() + 1
    return Tracks(before, after, (size / size.mean((2, 3), keepdim=True)).clamp(0.1, 10) ** _NEARER_WINS)


@any_float
def rigid_motion(
    disparity: Tensor, flow: Tensor, rig: Rig = Rig(), trust: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Fit the one rigid move of the camera that explains most of a flow.

    It needs no focal length: in (x, y, disparity), a small rigid move is a projective map of eight numbers.

    Args:
        disparity: As for `fuse_motion`, [..., H, W].
        flow: The left camera's motion, [..., 2, H, W].
        rig: The cameras' geometry.
        trust: The weight of each pixel, [..., H, W].

    Returns:
        That move's flow [..., 2, H, W], and its `approach` for `fuse_motion`, [..., H, W].

    Raises:
        DmvcError: If the shapes do not fit each other.

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> flow, approach = mrf.rigid_motion(1 + torch.rand(8, 16), torch.ones(2, 8, 16))
        >>> round(float(approach.mean()), 2)
        1.0
    """
    seen, moved = _as_batches(disparity, flow)
    start, end, nearness = _rectified(seen, moved, rig)
    height, width = flow.shape[-2:]
    centre, unit = flow.new_tensor([width, height]).view(2, 1, 1) / 2, max(height, width) / 2
    start, end, near = (start - centre) / unit, (end - centre) / unit, 16 * nearness / unit

    def sparse(values: Tensor) -> Tensor:
        return values[..., ::_FIT_STRIDE, ::_FIT_STRIDE].flatten(2)

    (x, y), (new_x, new_y), depth = sparse(start).unbind(1), sparse(end).unbind(1), sparse(near)[:, 0]
    zero, one = torch.zeros_like(x), torch.ones_like(x)
    for_x = [one, zero, depth, zero, y, -new_x * x, -new_x * y, -new_x * depth]
    for_y = [zero, one, zero, depth, -x, -new_y * x, -new_y * y, -new_y * depth]
    system = torch.stack([torch.stack(for_x, -1), torch.stack(for_y, -1)], 1)  # [B, 2, points, 8]
    change = sparse(end - start)[..., None]
    trusted = one[:, None] if trust is None else sparse(trust.expand_as(disparity).reshape_as(seen))
    miss = torch.zeros_like(change)
    for scale in _FIT_SCALES:
        weight = trusted[..., None] / (1 + miss.square().sum(1, keepdim=True) * (unit / scale) ** 2) ** 2
        weighted = (system * weight / (weight.sum(2, keepdim=True) + 1e-12)).flatten(1, 2).mT
        ridge = _RIDGE * scale / unit * torch.eye(8, dtype=flow.dtype, device=flow.device)
        fit = torch.linalg.solve(weighted @ system.flatten(1, 2) + ridge, weighted @ change.flatten(1, 2))
        miss = system @ fit[:, None] - change
    shift, parallax, roll, tilt = fit[..., None].split([2, 2, 1, 3], 1)
    approach = 1 / (1 + (tilt * torch.cat([start, near], 1)).sum(1, keepdim=True)).clamp(*_APPROACH)
    rolled = roll * torch.cat([start[:, 1:], -start[:, :1]], 1)
    end = (start + shift + parallax * near + rolled) * approach * unit + centre
    return (from_rectified(rig.left, end) - pixel_places(flow)).view_as(flow), approach.view_as(disparity)


def _rectified(disparity: Tensor, flow: Tensor, rig: Rig) -> tuple[Tensor, Tensor, Tensor]:
    """Each left pixel's place before and after, and its inverse depth."""
    places = pixel_places(flow).expand_as(flow)
    start, end = to_rectified(rig.left, places), to_rectified(rig.left, places + flow)
    return start, end, (disparity if start is places else read_at(disparity, start)) + rig.offset


def _as_batches(disparity: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    if disparity.dim() < 2 or flow.shape != (*disparity.shape[:-2], 2, *disparity.shape[-2:]):
        shapes = f"{[*disparity.shape]} and {[*flow.shape]}"
        raise DmvcError(f"the disparity must be [..., H, W] and the flow [..., 2, H, W], not {shapes}")
    return disparity.reshape(-1, 1, *flow.shape[-2:]).to(flow.dtype), flow.reshape(-1, *flow.shape[-3:])
