"""Belief propagation on a grid of four neighbours, on costs: negative logarithms of the paper's eq. 6 and 7."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.transform.resampling import repeated

Number = float | Tensor

_HEADROOM = 8000  # of a coarse node's cost in int16, so that four of them still fit


@any_float
def propagate(
    cost: Tensor,
    slope: Number,
    ceiling: Number,
    *,
    weights: tuple[Tensor, Tensor] | None = None,
    temperature: float = 0.0,
    iterations: int = 5,
    levels: int = 5,
    label_dims: int = 1,
) -> Tensor:
    """Run belief propagation on a grid of four neighbours.

    Neighbours whose labels lie an L1 distance d apart pay either slope * d, or the ceiling. The grid is first solved
    with its nodes merged 2x2, and a message takes time linear in the labels (Felzenszwalb and Huttenlocher 2006).

    Args:
        cost: The data term, [..., labels, H, W], or [..., labels in y, labels in x, H, W]. Max-product also takes
            int16, in which every machine gives the same result.
        slope: The smoothness term for each unit of distance.
        ceiling: The cost of a discontinuity.
        weights: Factors on both for each pair of neighbours: across [..., H, W - 1] and down [..., H - 1, W].
        temperature: 0 for max-product, and above 0 for sum-product.
        iterations: At each level, in each of the four directions.
        levels: The number of grid sizes.
        label_dims: 1 or 2, the dimensions of the labels.

    Returns:
        Beliefs of the cost's shape. In max-product, a belief is the least energy with that label, less the minimum.
        In sum-product, softmax(-belief / temperature) is the marginal. Gradients reach the cost, the slope, the ceiling
        and the weights.

    Raises:
        DmvcError: If a shape does not fit, or a setting is out of range.

    Example:
        >>> import torch
        >>> from dmvc_torch import mrf
        >>> cost = torch.tensor([[[0.0, 1.0, 0.0]], [[9.0, 0.0, 9.0]]])  # alone, the middle node would take label 1
        >>> mrf.propagate(cost, slope=2.0, ceiling=2.0).argmin(0).tolist()
        [[0, 0, 0]]
    """
    if label_dims not in (1, 2) or cost.dim() < label_dims + 2 or not cost.shape[-2 - label_dims :].numel():
        raise DmvcError(f"cost must be [..., labels, H, W] with 1 or 2 dimensions of labels, not {list(cost.shape)}")
    if temperature < 0 or iterations < 0 or levels < 1 or (temperature and not cost.is_floating_point()):
        raise DmvcError("propagation needs a level, iterations, and a temperature of 0, or above 0 with float costs")
    *_, height, width = cost.shape
    across, down = weights or (
        torch.ones(size, device=cost.device) for size in ((height, width - 1), (height - 1, width))
    )
    if across.shape[-2:] != (height, width - 1) or down.shape[-2:] != (height - 1, width):
        raise DmvcError(f"weights must be [..., {height}, {width - 1}] and [..., {height - 1}, {width}]")
    grid = _Grid(slope, ceiling, temperature, label_dims, iterations)
    places = tuple(range(-2 - label_dims, -2)), tuple(range(label_dims))
    belief, _ = grid.solve(cost.movedim(*places).contiguous(), across, down, levels)
    return grid.lowered(belief).movedim(*places[::-1])


class _Grid:
    """The message passing itself. Labels come first, so that a step along them is one operation on a dense slice."""

    def __init__(self, slope: Number, ceiling: Number, temperature: float, label_dims: int, iterations: int) -> None:
        self._slope, self._ceiling, self._temperature = slope, ceiling, temperature
        self._labels, self._iterations = tuple(range(label_dims)), iterations

    def solve(self, cost: Tensor, across: Tensor, down: Tensor, levels: int) -> tuple[Tensor, list[Tensor]]:
        """The beliefs, and what each node has heard from its left, right, upper and lower neighbour."""
        height, width = cost.shape[-2:]
        if levels > 1 and max(height, width) > 2:
            coarse = self.solve(self._merged(cost), _coarse(across), _coarse(down.mT).mT, levels - 1)[1]
            heard = [repeated(each)[..., :height, :width].contiguous() for each in coarse]
            for each, (dim, end) in zip(heard, ((-1, 0), (-1, -1), (-2, 0), (-2, -1)), strict=True):
                each.select(dim, end).zero_()
        else:
            heard = [torch.zeros_like(cost) for _ in range(4)]
        belief = sum(heard, cost)
        terms = [
            [self._like(cost, each * weight) for each in (self._slope, self._ceiling)] for weight in (across, down)
        ]
        for _ in range(self._iterations):
            for side in range(4):
                dim, backward = -1 - side // 2, side % 2
                if pairs := cost.shape[dim] - 1:
                    senders = belief.narrow(dim, backward, pairs) - heard[side ^ 1].narrow(dim, backward, pairs)
                    message = self._message(senders, *terms[side // 2])
                    message = functional.pad(message, (0, 0) * (side // 2) + (1 - backward, backward))
                    belief, heard[side] = belief.sub_(heard[side]).add_(message), message
        return belief, heard

    def lowered(self, values: Tensor) -> Tensor:
        return values - values.detach().amin(self._labels)

    def _message(self, energy: Tensor, slope: Tensor, ceiling: Tensor) -> Tensor:
        """The lower envelope of a cone from each label, one pass up the labels and one down, and of the ceiling."""
        if not self._temperature:
            energy = self.lowered(energy)
            for dim in self._labels:
                rows = list(energy.unbind(dim))
                for label in range(1, len(rows)):
                    rows[label] = torch.minimum(rows[label], rows[label - 1] + slope)
                for label in range(len(rows) - 2, -1, -1):
                    rows[label] = torch.minimum(rows[label], rows[label + 1] + slope)
                energy = torch.stack(rows, dim)
            return torch.minimum(energy, ceiling)
        log = (energy / -self._temperature).flatten(0, self._labels[-1]).log_softmax(0).view_as(energy)
        decay = slope / self._temperature
        for dim in self._labels:
            own = log.unbind(dim)
            rows = [own[0]]
            for each in own[1:]:
                rows.append(torch.logaddexp(each, rows[-1] - decay))
            above = own[-1]
            for label in range(len(rows) - 2, -1, -1):
                above = above - decay
                rows[label], above = torch.logaddexp(rows[label], above), torch.logaddexp(own[label], above)
            log = torch.stack(rows, dim)
        return torch.logaddexp(log, ceiling / -self._temperature) * -self._temperature

    def _merged(self, cost: Tensor) -> Tensor:
        height, width = cost.shape[-2:]
        even = functional.pad(cost, (0, width % 2, 0, height % 2))
        rows = even[..., ::2, :] + even[..., 1::2, :]
        merged = self.lowered(rows[..., ::2] + rows[..., 1::2])
        return merged if merged.is_floating_point() else merged.clamp_(max=_HEADROOM)

    @staticmethod
    def _like(cost: Tensor, values: Tensor) -> Tensor:
        return values.to(cost.dtype) if cost.is_floating_point() else (values + 0.499).to(cost.dtype)


def _coarse(across: Tensor) -> Tensor:
    """The weights between merged nodes: the mean of the two pairs that join them."""
    between = across[..., 1::2]
    between = torch.cat([between, between[..., -1:, :]], -2)
    return (between[..., :-1:2, :] + between[..., 1::2, :]) / 2
