"""From a prior to probabilities: for the decoder, and as a differentiable estimate of the rate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.context import Context
from dmvc_torch.codecs.progressive.context_builder import ContextBuilder, Predictor
from dmvc_torch.codecs.wynerziv.layout import Layout, region_of
from dmvc_torch.codecs.wynerziv.words import FLOOR, planes_needed
from dmvc_torch.devices import is_out_of_memory
from dmvc_torch.errors import DmvcError
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.transform.dct import BANDS, dct
from dmvc_torch.transform.quantiser import index_of, lower_edge

_LEAST_MASS = 1e-9  # about the floor that the decoder puts under each index
_VALUES_AT_ONCE = 2**19  # keeps the tables of a distribution in the cache


@dataclass(frozen=True)
class Example:
    """A context with its answer. One with nothing wanted is for restoration."""

    context: Context
    coefficients: Tensor  # of the original, in steps, [batch, 64, rows, columns]


def examples(
    layout: Layout, target: list[Tensor], predictor: Callable[[DecodedBins], Predictor], tile: Region
) -> Iterator[Example]:
    """The contexts that the decoder would have in a tile. It only ever has verified indices, so no parity is needed."""
    with torch.no_grad():
        builder = ContextBuilder(predictor, tile, layout.quantisers[0], len(target[0]), target[0])
        components = []
        for component, quantiser in enumerate(layout.quantisers):
            coefficients = dct(region_of(tile, component).of_pixels(target[component]))
            components.append((coefficients / quantiser.step(coefficients), quantiser.quantise(coefficients)))
    for stage in layout.stages:
        in_steps, indices = components[stage.component]
        with torch.no_grad():
            found = [Example(builder.context(stage), in_steps)]
            builder.update(stage, stage.take(indices))
            if stage.bands.stop == BANDS:
                found.append(Example(builder.context(None), in_steps))
        yield from found


def information(prior: nn.Module, example: Example) -> Tensor:
    """-log2 of each wanted index's probability, [wanted]. An estimate: a real code needs about a tenth more."""
    index, rounding = _indices(example)
    (mass,) = _masses(_distribution(prior, example.context), [(index, index + 1)], rounding)
    return -(mass + _LEAST_MASS).log2()


def word_information(prior: nn.Module, example: Example) -> Tensor:
    """The sum of `information` for a whole word, of which the decoder also knows the number of bit planes."""
    index, rounding = _indices(example)
    if not (planes := planes_needed(index)):
        return index.new_zeros(())
    half = torch.full_like(index, 2 ** (planes - 1))
    mass, total = _masses(_distribution(prior, example.context), [(index, index + 1), (-half, half)], rounding)
    return -(mass / (total + _LEAST_MASS) + FLOOR / 2**planes).log2().sum()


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


def _indices(example: Example) -> tuple[Tensor, Tensor]:
    """The wanted indices and their rounding offsets."""
    value, rounding = example.context.select(example.coefficients), example.context.select(example.context.rounding)
    return index_of(value, rounding), rounding


def _masses(distribution: Distribution, ranges: list[tuple[Tensor, Tensor]], rounding: Tensor) -> Tensor:
    """For each (first, end), the probability of the indices first..end - 1: [ranges, wanted]."""
    edges = lower_edge(torch.stack([index for ends in ranges for index in ends]), rounding)
    cumulative = _cdf(distribution, edges)
    return (cumulative[1::2] - cumulative[::2]).clamp(min=0)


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
