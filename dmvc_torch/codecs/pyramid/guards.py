"""Calling a caller's own matcher, prior or restorer: a wrong answer gets one line, and a poor one does no harm."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dmvc_torch import parallel
from dmvc_torch.codecs.pyramid.analysis import Pyramid, compose, decompose
from dmvc_torch.codecs.pyramid.context import Coefficients, Context, Mixture
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS
from dmvc_torch.codecs.pyramid.matcher import Flows, Pair
from dmvc_torch.codecs.pyramid.restorer import Decoded
from dmvc_torch.devices import is_out_of_memory
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.distributions import checked

_FARTHEST = 2.0**16  # samples, of a flow
_SCALES = (1e-4, 1e6)
_ZERO_BIN, _OTHER_BINS = 1.05, 0.7  # steps: how far a coefficient can lie from its dequantised index


def flows(matcher: nn.Module, pair: Pair) -> Flows:
    found, (count, _, *size) = _call("matcher", matcher, pair), pair.target.shape
    found = found if isinstance(found, Flows) else Flows(found)
    hypotheses = found.hypotheses
    single = getattr(hypotheses, "ndim", 0) == 4
    _require("matcher", matcher, "flows", hypotheses, [count, *[None] * (not single), 2, *size])
    hypotheses = hypotheses.to(pair.target).clamp(-_FARTHEST, _FARTHEST)
    return replace(found, hypotheses=hypotheses[:, None] if single else hypotheses)


def mixture(prior: nn.Module, context: Context) -> Mixture | Coefficients:
    found, (count, _, height, width) = _call("prior", prior, context), context.indices.shape
    places = [BANDS * len(context.quarters), height // 2, width // 2]
    if hasattr(found, "cdf"):
        try:
            found = checked(found, (count, *places))
        except DmvcError as error:
            raise _fault("prior", prior, f"returned no model of its stage: {error}") from None
        return Coefficients(found, (count, *places))
    if not isinstance(found, Mixture):
        kinds = "a Mixture of the pyramid codec or a distribution with a cdf"
        raise _fault("prior", prior, f"returned a {type(found).__name__}, not {kinds}")
    _require("prior", prior, "means", found.means, [count, None, *places])
    for name in ("log_weights", "scales"):
        _require("prior", prior, name, getattr(found, name), found.means.shape)
    _require("prior", prior, "a dead_zone", found.dead_zone, [count, 1, *places])
    found = found.apply(lambda each: each.to(context.indices))
    if (found.scales < 0).any():
        raise _fault("prior", prior, "returned negative scales")
    return Mixture(
        found.log_weights.log_softmax(1), found.means, found.scales.clamp(*_SCALES), found.dead_zone.clamp(0.5, 1.5)
    )


def planes(restorer: nn.Module, decoded: Decoded) -> Tensor:
    """Restore, and then move each coefficient back into the bin that the camera sent."""
    low = _call("restorer", restorer, decoded)
    _require("restorer", restorer, "planes", low, [len(decoded.low), CHANNELS, *decoded.size])
    found, held = decompose(low.to(decoded.low), len(decoded.details)), []
    for place, (details, own) in enumerate(zip(found.details, decoded.details, strict=True)):
        tiling = decoded.tiling(place)
        sent = tiling.coded(own)
        reach = torch.where(sent.round() == 0, _ZERO_BIN, _OTHER_BINS)
        held.append(
            tiling.spatial(tiling.coded(details.flatten(1, 2)).clamp(sent - reach, sent + reach)).view_as(details)
        )
    return compose(Pyramid(found.low.clamp(decoded.low - _ZERO_BIN, decoded.low + _ZERO_BIN), held), decoded.size)


def _call(part: str, module: nn.Module, given: object) -> Any:
    try:
        with parallel.whole():
            return module(given)
    except DmvcError:
        raise
    except Exception as error:  # a caller's code can raise anything
        if is_out_of_memory(error):
            raise
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise _fault(part, module, f"failed on a {type(given).__name__} of the pyramid codec ({cause})") from error


def _require(part: str, module: nn.Module, what: str, values: object, shape: Sequence[int | None]) -> None:
    """shape has None for a dimension of any size but 0."""
    if not isinstance(values, Tensor):
        raise _fault(part, module, f"returned a {type(values).__name__} as {what}, not a tensor")
    if values.dim() != len(shape) or not all(a and b in (a, None) for a, b in zip(values.shape, shape, strict=True)):
        wanted = ", ".join("any" if each is None else str(each) for each in shape)
        raise _fault(part, module, f"returned {what} of the shape {list(values.shape)}, not [{wanted}]")
    if not values.isfinite().all():
        raise _fault(part, module, f"returned {what} with NaN or infinite values")


def _fault(part: str, module: nn.Module, cause: str) -> DmvcError:
    return DmvcError(f"the {part} {type(module).__name__} {cause}")
