"""The input of a prior."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from torch import Tensor

from dmvc_torch.transform.quantiser import lower_edge

HYPOTHESES = 3


@dataclass(frozen=True)
class Context:
    """The decoder's knowledge before one stage, for a batch of planes.

    Coefficients are [batch, 64, rows, columns], in quantiser steps, with the bands ordered by diagonal from the DC
    up. A prior maps a context to a `torch.distributions.Distribution` with one entry for each wanted coefficient,
    in the order of `select`; it needs only a `cdf`.
    """

    wanted: Tensor  # bool: the coefficients of this stage
    known: Tensor  # bool: those of the stages before
    indices: Tensor  # their quantisation indices; 0 where not known
    mean: Tensor  # of the references' candidates under the posterior; 0 without references
    spread: Tensor  # their standard deviation
    hypotheses: Tensor  # [batch, 3, 64, rows, columns]: the references at each block's three likeliest shifts
    weight: Tensor  # [batch, 3, rows, columns]: the posterior of each; 0 without references
    miss: Tensor  # [batch, 3, rows, columns]: the distance of each from the decoded luma
    guide: Tensor  # for a chroma plane, the decoded luma at its size; 0 for luma
    chroma: Tensor  # [batch], bool
    step: Tensor  # [batch]: the quantiser's step, in grey levels
    rounding: Tensor  # [batch, 64, 1, 1]: index = sign(x) floor(|x| + rounding)

    def select(self, values: Tensor) -> Tensor:
        """The wanted entries, [wanted], of values that broadcast to [batch, 64, rows, columns]."""
        return values.expand_as(self.wanted)[self.wanted]

    def bins(self) -> tuple[Tensor, Tensor]:
        """The lower and upper end of each known coefficient."""
        return lower_edge(self.indices, self.rounding), lower_edge(self.indices + 1, self.rounding)

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Context":
        """The context with a function applied to each field, such as a move to another device."""
        return Context(*(function(getattr(self, field.name)) for field in fields(self)))
