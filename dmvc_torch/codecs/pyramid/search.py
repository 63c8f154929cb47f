"""The search for a dense two-dimensional match between two low bands, by hard choices in exact arithmetic.

A flow [N, 2, h, w] gives x and y from each sample of the target to its match, in samples of that level. The constants
come from a coordinate search on pairs of train/stereo_hd.
"""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch import parallel
from dmvc_torch.codecs.pyramid.epipolar import Lines, fit_lines
from dmvc_torch.sideinfo.exact import SUBPIXELS, Root, Sampler, box_mean, box_sum, neighbours, positions, root, summed

CONTRAST = 32  # of features, where the picture's is well above the noise
_NOISE, _CHROMA_WEIGHT = 1.5, 2.0  # the noise is in steps
_WORST_MISMATCH = 48.0  # of one sample
_ROUGHNESS, _ROUGHEST, _ROUGHNESS_OVER = 50.0, 2.0, 4  # cost for each sample of difference to neighbours so far away
_EVERYWHERE = 2.7  # the weight of a shift's mean cost over the whole picture
_STIFFNESS, _EDGE, _OUTLIER, _RELAXATIONS = 90.0, 0.3, 16.0, 3
_SLOPE = 0.35  # of a central difference of two pictures' sum: above 1/4, since features are rich in high frequencies
_OFF_LINE, _FAR_OFF_LINE = 150.0, 2.0  # cost for each sample off the epipolar line, up to so many
_PULL, _PULL_REACH = 1.0, 1.0  # towards that line, beside a data term of about 1, and how far it reaches
_FLAT = 0.01  # a data term that says next to nothing
_AT_ONCE = {True: 2**17, False: 2**27}  # candidates times samples: for a CPU's cache, and a GPU's memory


def features(low: Tensor, spacing: int = 1, root: Root = root) -> tuple[Tensor, Tensor]:
    """Take out the local mean and contrast of a low band [N, C, h, w], and with them exposure and lighting.

    Returns the features and that contrast, [N, 1, h, w].
    """
    detail = low - box_mean(low, 2, spacing)
    detail = torch.cat([detail[:, :1], detail[:, 1:] * _CHROMA_WEIGHT], 1)
    contrast = root(box_mean(summed(detail * detail, 1), 1, spacing) + _NOISE**2)[:, None]
    return detail * CONTRAST / contrast, contrast


def on_grid(flow: Tensor) -> Tensor:
    """Round a flow to the positions that `Search` samples exactly."""
    return (flow * (2 * SUBPIXELS)).round_().mul_(0.5 / SUBPIXELS)


def normal_equations(target: Tensor, warped: Tensor) -> Tensor:
    """Linearise the match of two sets of features (Lucas and Kanade 1981).

    Returns [N, 6, h, w]: the sums over channels of dx dx, dx dy, dy dy, dx error, dy error and error error.
    """
    left, right, above, below = neighbours(warped + target)
    dx, dy, error = (right - left) * _SLOPE, (below - above) * _SLOPE, target - warped
    pairs = (dx, dx), (dx, dy), (dy, dy), (dx, error), (dy, error), (error, error)
    return torch.stack([summed(first * second, 1) for first, second in pairs], 1)


def pulled(terms: Tensor, flow: Tensor, lines: Lines | None, unit: float = 1.0) -> Tensor:
    """Add to five terms of the normal equations, in this unit, a robust pull towards the epipolar lines."""
    if lines is None:
        return terms
    off, (x, y) = lines.distance(flow), lines.normal.split(1, 1)
    weight = lines.rigid * (_PULL * unit) / (1 + off * off * _PULL_REACH**-2)
    square = torch.cat([x * x, x * y, y * y], 1)
    return terms + torch.cat([square * weight, lines.normal * -(off * weight)], 1)


class Search:
    """Compares a target's features [N, C, h, w] with a reference's, which have twice the sampling rate.

    period: the width in samples after which a panorama repeats, or None.
    """

    lines: Lines | None = None  # from `fit`; the choices after it prefer flows on them

    def __init__(self, target: Tensor, reference: Tensor, period: float | None, root: Root = root) -> None:
        self._root = root
        self._target, self._reference, self._period = target.detach().round(), reference.detach().round(), period
        self._sample, self._positions = Sampler(self._reference), positions(target)

    def places(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        """Find x and y in the reference for flows [N, K, 2, h, w]."""
        x, y = (flows + self._positions).mul_(2).unbind(2)
        return x if self._period is None else x.remainder(2 * self._period), y

    def exhaustive(self) -> Tensor:
        """Try every whole shift up to half the width and a quarter of the height, for each 2x2 samples."""
        target, reference = (box_sum(each, 1) + 3 * each for each in (self._target, self._reference[..., ::2, ::2]))
        height, width = target.shape[2:]
        across, down = width // 2, (height + 2) // 4
        wide = functional.pad(reference, (across, across, 0, 0), "constant" if self._period is None else "circular")
        shifted = functional.pad(wide, (0, 0, down, down)).unfold(2, height, 1).unfold(3, width, 1)
        cost = target.new_zeros(len(target), *shifted.shape[2:4], height + height % 2, width + width % 2)
        for own, theirs in zip(target.unbind(1), shifted.unbind(1), strict=True):
            cost[..., :height, :width] += (theirs - own[:, None, None]).abs_()
        cost = functional.avg_pool2d(cost.clamp_(max=8 * _WORST_MISMATCH).flatten(1, 2), 2, divisor_override=1)
        near, everywhere = box_sum(cost, 1), cost.sum((2, 3), keepdim=True) * (_EVERYWHERE / cost[0, 0].numel())
        best = (near + box_mean(near, 1, 3) + everywhere).min(1).indices
        flow = torch.stack([best % (2 * across + 1) - across, best // (2 * across + 1) - down], 1).to(cost.dtype)
        return flow.repeat_interleave(2, 2).repeat_interleave(2, 3)[..., :height, :width]

    def best_of(self, flow: Tensor, others: list[Tensor], smooth: bool = True) -> Tensor:
        """Choose at each sample the flow that matches best around it, and stays near the first one's neighbours."""
        flows, least = [flow, *others], None
        around = neighbours(flow, _ROUGHNESS_OVER) if smooth else []
        at_once = max(1, _AT_ONCE[flow.device.type == "cpu"] // flow[:, 0].numel())

        def best_from(first: int) -> tuple[Tensor, Tensor]:
            candidates = torch.stack(flows[first : first + at_once], 1)
            cost, best = self._costs(candidates, around).min(1, keepdim=True)
            return candidates.gather(1, best[:, :, None].expand(-1, -1, 2, -1, -1))[:, 0], cost

        for chosen, cost in parallel.each(best_from, range(0, len(flows), at_once)):
            flow, least = (chosen, cost) if least is None else (chosen.where(cost < least, flow), cost.minimum(least))
        return flow

    def relaxed(self, flow: Tensor) -> Tensor:
        """Move a flow by fractions of a sample, in Jacobi iterations on a robust Horn-Schunck energy."""
        xx, xy, yy, xe, ye = pulled(self._robust_terms(flow), flow, self.lines, CONTRAST**2).unbind(1)
        ties = [((each - flow).abs_().sum(1, True) + _EDGE).reciprocal_().mul_(_STIFFNESS) for each in neighbours(flow)]
        (u, v), held = flow.unbind(1), summed(torch.cat(ties, 1), 1) + 1
        pull = torch.stack([xx * u + xy * v + xe + u, xy * u + yy * v + ye + v], 1)
        xx, yy = xx + held, yy + held
        inverse = torch.stack([yy, -xy, -xy, xx], 1) / (xx * yy - xy * xy)[:, None]
        for _ in range(_RELAXATIONS):
            right = sum((tie * each for tie, each in zip(ties, neighbours(flow), strict=True)), pull)
            flow = inverse[:, :2] * right[:, :1] + inverse[:, 2:] * right[:, 1:]
        return on_grid(flow)

    def fit(self, flow: Tensor) -> None:
        """Fit the epipolar lines to where the pictures alone would move this flow, weighted by how sure they are."""
        xx, xy, yy, xe, ye = box_mean(self._robust_terms(flow) * CONTRAST**-2, 1, 2).split(1, 1)
        corner = (xx * yy - xy * xy).clamp_(min=0) / (xx + yy + _FLAT)
        xx, yy = xx + _FLAT, yy + _FLAT
        self.lines = fit_lines(
            flow + torch.cat([yy * xe - xy * ye, xx * ye - xy * xe], 1) / (xx * yy - xy * xy),
            corner * corner,
            self._root,
        )

    def onto_lines(self, flow: Tensor) -> Tensor:
        """Move a flow onto the epipolar lines where it is near them."""
        if self.lines is None:
            return flow
        off = self.lines.distance(flow)
        return on_grid(flow - self.lines.normal * (off * (off.abs() < _FAR_OFF_LINE * self.lines.rigid)))

    def _robust_terms(self, flow: Tensor) -> Tensor:
        terms = normal_equations(self._target, self._sample(*self.places(flow[:, None]))[:, 0])
        return box_mean(terms[:, :5] / (1 + box_mean(terms[:, 5:], 1) * _OUTLIER**-2), 1)

    def _costs(self, flows: Tensor, around: list[Tensor]) -> Tensor:
        mismatch = summed(self._sample(*self.places(flows)).sub_(self._target[:, None]).abs_(), 2)
        cost = box_sum(box_sum(mismatch.clamp_(max=_WORST_MISMATCH), 1), 1).mul_(25 / 81)
        for each in around:
            cost += summed((flows - each[:, None]).abs_(), 2).clamp_(max=_ROUGHEST).mul_(_ROUGHNESS / len(around))
        if (lines := self.lines) is not None:
            off = summed(flows * lines.normal[:, None], 2) - lines.offset
            cost += off.abs_().clamp_(max=_FAR_OFF_LINE).mul_(_OFF_LINE * lines.rigid)
        return cost
