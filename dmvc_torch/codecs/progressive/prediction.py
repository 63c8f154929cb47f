"""Calling a prior: its probabilities for a stage, and its restored coefficients, both checked."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dmvc_torch.codecs.progressive.context import Context
from dmvc_torch.devices import is_out_of_memory
from dmvc_torch.errors import DmvcError
from dmvc_torch.transform.quantiser import lower_edge

_VALUES_AT_ONCE = 2**19  # keeps the tables of a distribution in the cache


def probabilities(prior: nn.Module, context: Context, levels: int) -> Tensor:
    """Evaluate the prior on the indices from -levels / 2 up: [wanted, levels]. A stage has one rounding."""
    distribution, rounding = _distribution(prior, context), context.select(context.rounding)
    index = torch.arange(-levels // 2, levels // 2 + 1, dtype=rounding.dtype, device=rounding.device)
    chunks = lower_edge(index, rounding[0]).split(max(1, _VALUES_AT_ONCE // len(rounding)))
    cumulative = torch.cat([_cdf(distribution, chunk[:, None].expand(-1, len(rounding))) for chunk in chunks])
    return cumulative.diff(dim=0).clamp_(min=0).T


def restored(prior: nn.Module, context: Context) -> Tensor:
    """The coefficients in grey levels. Whatever a prior's `restore` returns, they stay in their verified bins."""
    guess = prior.restore(context)  # type: ignore[operator]
    if not isinstance(guess, Tensor) or guess.shape != context.mean.shape:
        raise DmvcError(f"the prior's restore must return a tensor of the shape {list(context.mean.shape)}")
    if guess.isnan().any():
        raise DmvcError("the prior's restore returned NaN")
    return guess.clamp(*context.bins()) * context.step.view(-1, 1, 1, 1)


def _distribution(prior: nn.Module, context: Context) -> Distribution:
    try:
        distribution = prior(context)
    except AttributeError as error:  # such as a prior for another codec
        raise DmvcError(
            f"the prior {type(prior).__name__} failed on a Context of the progressive codec: {error}"
        ) from error
    except (ValueError, RuntimeError, TypeError, IndexError) as error:
        if is_out_of_memory(error) or isinstance(error, torch.AcceleratorError):
            raise
        # torch's distributions refuse NaN themselves, in a message of several lines.
        cause = (
            "it returned NaN" if "nan" in str(error).partition("invalid values")[2] else str(error).partition("\n")[0]
        )
        raise DmvcError(f"the prior {type(prior).__name__} failed: {cause}") from error
    if not isinstance(distribution, Distribution):
        raise DmvcError(f"a prior must return a torch Distribution, not a {type(distribution).__name__}")
    shape, wanted = [*distribution.batch_shape, *distribution.event_shape], int(context.wanted.sum())
    if shape != [wanted]:
        raise DmvcError(f"the prior's distribution has the shape {shape}, not [{wanted}]; use context.select")
    return distribution


def _cdf(distribution: Distribution, edges: Tensor) -> Tensor:
    try:
        cumulative = distribution.cdf(edges)
    except (NotImplementedError, ValueError):
        raise DmvcError(f"the prior's {type(distribution).__name__} has no cdf over all real numbers") from None
    if cumulative.shape != edges.shape:
        raise DmvcError(f"the prior's cdf has the shape {list(cumulative.shape)}, not {list(edges.shape)}")
    if not cumulative.sum().isfinite():
        raise DmvcError("the prior returned NaN or an infinite probability")
    return cumulative.to(edges.dtype)
