"""A caller's torch distribution as a model of integer symbols, for the decoder and for training."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Categorical, Distribution, ExpTransform, Independent, SigmoidTransform
from torch.nn import functional

from dmvc_torch.devices import is_out_of_memory
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.side_information import LEAST_PROBABILITY

_TINY = 1e-30
_PLAIN_TRANSFORMS = (ExpTransform, SigmoidTransform)  # without parameters


def checked(model: Any, shape: Sequence[int]) -> Any:
    """Refuse what is no model of symbols of this shape. Sides of 1 are repeated, and so is a model without any."""
    while isinstance(model, Independent):
        model = model.base_dist
    model = _unvalidated(model)
    if not isinstance(model, Categorical) and not callable(getattr(model, "cdf", None)):
        raise DmvcError(f"a model is a torch Distribution with a cdf, or a Categorical, not a {type(model).__name__}")
    own = (*getattr(model, "batch_shape", shape), *getattr(model, "event_shape", ()))
    if own and (len(own) != len(shape) or any(a not in (1, b) for a, b in zip(own, shape, strict=True))):
        raise DmvcError(f"the model has the shape {list(own)}, and its symbols have {list(shape)}")
    found = (
        model.probs
        if isinstance(model, Categorical)
        else cdf(model, torch.full(tuple(shape), 0.5, device=device_of(model)))
    )
    if found.isnan().any():
        raise DmvcError("the model's probabilities are NaN")
    return model


def device_of(model: Any) -> torch.device:
    """Find the device of a distribution's parameters, which may lie in its parts. Numbers leave theirs on the CPU."""
    found = [torch.device("cpu")]
    for value in getattr(model, "__dict__", {}).values():
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, Tensor):
                found.append(each.device)
            elif isinstance(each, Distribution | AffineTransform):
                found.append(device_of(each))
    return max(found, key=lambda device: device.type != "cpu")


def cdf(model: Any, values: Tensor) -> Tensor:
    """Evaluate a cdf anywhere, although torch's formulas hold only within a distribution's support."""
    try:
        support = _support(model)
        if (lower := getattr(support, "lower_bound", None)) is not None:
            values = values.maximum(torch.as_tensor(lower).to(values) + _TINY)
        if (upper := getattr(support, "upper_bound", None)) is not None:
            values = values.minimum(torch.as_tensor(upper).to(values))
        return model.cdf(values).expand_as(values)
    except NotImplementedError:
        raise DmvcError(f"a {type(model).__name__} has no cdf; give its probabilities as a Categorical") from None
    except Exception as error:  # a caller's code can raise anything
        if is_out_of_memory(error):
            raise
        raise DmvcError(
            f"the model's cdf failed ({type(error).__name__}: {str(error).partition(chr(10))[0]})"
        ) from error


def bits_between(model: Any, lower: Tensor, upper: Tensor) -> Tensor:
    """Compute -log2 of the probability between two edges, with gradients.

    Far in a tail a cdf is flat in float32. The value stays at its limit there, and the density gives the gradient.
    """
    mass = cdf(model, upper) - cdf(model, lower)
    bits = -mass.clamp(min=LEAST_PROBABILITY).log2()
    if not bits.requires_grad or not isinstance(model, Distribution):
        return bits
    if hasattr(_support(model), "lower_bound"):  # it has no density beyond
        return bits
    try:
        pull = (-model.log_prob((lower + upper) / 2)).nan_to_num(0).clamp(0, 1 / _TINY).log1p() * (
            mass < LEAST_PROBABILITY
        )
    except NotImplementedError:
        return bits
    return bits - math.log2(LEAST_PROBABILITY) * (pull - pull.detach())


@dataclass(frozen=True)
class CdfModel:
    """Some of the symbols of a distribution with a cdf, as a `SymbolModel`."""

    distribution: Any
    shape: tuple[int, ...]
    places: Tensor  # in the flattened shape, on the decoder's device
    edge: Callable[[Tensor], Tensor]  # where the bin of a symbol begins

    @classmethod
    def of(
        cls,
        model: Any,
        shape: Sequence[int],
        device: torch.device,
        edge: Callable[[Tensor], Tensor] = lambda k: k - 0.5,
    ) -> Self:
        return cls(model, tuple(shape), torch.arange(math.prod(shape), device=device), edge)

    def take(self, places: Tensor | slice) -> Self:
        return replace(self, places=self.places[places])

    def of_each(self, run: slice, streams: int) -> Self:
        """Keep one run of each stream's symbols."""
        return replace(self, places=self.places.view(streams, -1)[:, run].flatten())

    def below(self, values: Tensor) -> Tensor:
        if not len(self.places):
            return values.new_zeros(len(values), 0, dtype=torch.float32)
        places = self.places.to(device_of(self.distribution))
        edges = self.edge(values.to(places.device, torch.float32)).expand(-1, len(places))
        if _is_torchs_own(self.distribution):
            found = cdf(_selected(self.distribution.expand(self.shape), len(self.shape), places), edges)
        else:  # nothing is known of its parameters, so it evaluates all symbols
            whole = edges.new_zeros(math.prod(self.shape))
            rows = (cdf(self.distribution, whole.index_copy(0, places, row).view(self.shape)) for row in edges)
            found = torch.stack([each.flatten()[places] for each in rows])
        return found.float().nan_to_num(0.5).clamp_(0, 1).to(self.places.device)

    def zero_and_other(self) -> tuple[Tensor, Tensor]:
        return (zero := self.probabilities(0, 0)[:, 0]), 1 - zero

    def probabilities(self, least: int, most: int) -> Tensor:
        return self.below(torch.arange(least, most + 2, device=self.places.device)[:, None]).diff(dim=0).clamp_(min=0).T


@dataclass(frozen=True)
class TableModel:
    """Symbols with a probability for each class from 0, as a `SymbolModel`."""

    table: Tensor  # [rows, classes]
    rows: Tensor  # [n]: each symbol's
    first: int = 0  # the symbol of the first class

    @classmethod
    def of(cls, model: Categorical, shape: Sequence[int], device: torch.device) -> Self:
        table = model.probs.reshape(-1, model.probs.shape[-1]).to(device, torch.float32)
        return cls(table, torch.arange(len(table), device=device).view(model.batch_shape).expand(*shape).flatten())

    def take(self, places: Tensor | slice) -> Self:
        return replace(self, rows=self.rows[places])

    def of_each(self, run: slice, streams: int) -> Self:
        return replace(self, rows=self.rows.view(streams, -1)[:, run].flatten())

    def below(self, values: Tensor) -> Tensor:
        sums = functional.pad(self.table[self.rows].cumsum(1), (1, 0)).T
        return sums.gather(0, (values.long() - self.first).clamp(0, len(sums) - 1).expand(-1, len(self.rows)))

    def of_plane(self, plane: int, planes: int, higher: Tensor) -> "TableModel":
        """Model one bit of the symbols' Gray codes as a symbol of -1 or 0, given the higher bits as a number."""
        table = self.table[:, : 2 ** (planes - 1)][self.rows]
        classes = torch.arange(table.shape[1], device=table.device)
        gray = (classes ^ classes >> 1) >> plane
        both = torch.stack([(table * (gray == 2 * higher[:, None] + bit)).sum(1) for bit in (1, 0)], 1) + _TINY
        return TableModel(both / both.sum(1, keepdim=True), torch.arange(len(both), device=both.device), -1)


def _unvalidated(part: Any) -> Any:
    """Copy a distribution without torch's checks of each value, which cost time and refuse a Gumbel's own tails."""
    if not isinstance(part, Distribution):
        return part
    vars(own := copy.copy(part)).update(
        {name: _unvalidated(each) for name, each in vars(part).items()}, _validate_args=False
    )
    return own


def _is_torchs_own(part: Any) -> bool:
    """Tell whether a distribution and all its parts are of torch's classes, whose parameters `_selected` knows."""
    parts = [each for each in getattr(part, "__dict__", {}).values() if isinstance(each, Distribution)]
    plain = all(
        type(each) is AffineTransform or type(each.inv if type(each).__name__[0] == "_" else each) in _PLAIN_TRANSFORMS
        for each in getattr(part, "transforms", ())
    )
    return type(part).__module__.startswith("torch.distributions.") and plain and all(map(_is_torchs_own, parts))


def _selected(part: Distribution, dimensions: int, places: Tensor) -> Distribution:
    """Keep some places of a distribution's leading dimensions, which it has in full."""

    def pick(values: Any, shape: Sequence[int] | None = None) -> Any:
        if not isinstance(values, Tensor):
            return values
        values = values.to(places.device).expand(tuple(values.shape if shape is None else shape))
        return values.reshape(-1, *values.shape[dimensions:]).index_select(0, places)

    own, leading = copy.copy(part), tuple(part.batch_shape[:dimensions])
    for name, value in vars(part).items():
        if isinstance(value, Distribution):
            vars(own)[name] = _selected(value, dimensions, places)
        elif isinstance(value, Tensor) and value.shape[:dimensions] == leading:
            vars(own)[name] = pick(value)
        elif name == "transforms":
            vars(own)[name] = [
                AffineTransform(pick(each.loc, part.batch_shape), pick(each.scale, part.batch_shape))
                if type(each) is AffineTransform
                else each
                for each in value
            ]
    own._batch_shape = torch.Size([len(places), *part.batch_shape[dimensions:]])
    return own


def _support(model: Any) -> Any:
    try:
        support = model.support
    except (AttributeError, NotImplementedError):
        return None
    return getattr(support, "base_constraint", support)
