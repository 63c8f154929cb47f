"""The learned parts of the decoder, any of which a caller may replace."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid import guards
from dmvc_torch.codecs.pyramid.blending import Blender
from dmvc_torch.codecs.pyramid.context import Coefficients, Context, Mixture
from dmvc_torch.codecs.pyramid.generations import DEFAULT_GENERATION, GENERATIONS, Configuration
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.matcher import Flows, Matcher, Pair
from dmvc_torch.codecs.pyramid.motion import Motion
from dmvc_torch.codecs.pyramid.prior import FramePrior, Prior
from dmvc_torch.codecs.pyramid.restorer import Decoded, FrameRestorer, Restorer, TieredRestorer
from dmvc_torch.codecs.pyramid.strips import in_strips
from dmvc_torch.codecs.pyramid.tiered_prior import Forecast, TieredPrior
from dmvc_torch.errors import DmvcError
from dmvc_torch.graphs import graphed
from dmvc_torch.sideinfo.exact import root
from dmvc_torch.sideinfo.unet import fastest_convolutions
from dmvc_torch.streams.checkpoints import read_checkpoint, shipped
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.tiling import mode_costs

Result = TypeVar("Result")

KIND = "prior pyramid-1"  # of its checkpoints
PARTS: dict[str, type[nn.Module]] = {
    "matcher": Matcher,
    "blender": Blender,
    "prior": Prior,
    "restorer": Restorer,
    "motion": Motion,
    "frame_prior": FramePrior,
    "frame_restorer": FrameRestorer,
}
_TIERED = PARTS | {"prior": TieredPrior, "restorer": TieredRestorer}
_PRIORS, _RESTORERS = (Prior, TieredPrior), (Restorer, TieredRestorer)
# For a prior that says nothing of modes: their logits, and what they gain by a bit saved on the references' prediction.
_MODE_LOGITS, _PER_BIT_SAVED = (0.0, -3.0, -3.0, -4.0), 0.1


class PyramidPrior(nn.Module):
    """The learned parts of the `pyramid` decoder. Those that you do not give are the shipped ones.

    Args:
        matcher: A module from a `Pair` to flows.
        prior: A module from a `Context` to a `Mixture`, or to any torch distribution with a `cdf`.
        restorer: A module from a `Decoded` to planes.
        pretrained: Whether the shipped parts have their weights, or random ones.
        generation: The name of the shipped weights; or a `Configuration`, for networks of other sizes or stages, whose
            weights are then random.

    Example:
        >>> from dmvc_torch import PyramidPrior, pyramid
        >>> [name for name, _ in PyramidPrior(restorer=pyramid.Restorer()).named_children()]
        ['matcher', 'blender', 'prior', 'restorer', 'motion', 'frame_prior', 'frame_restorer']
    """

    dmvc_codec = "pyramid"
    matcher: nn.Module
    blender: Blender
    prior: nn.Module
    restorer: nn.Module
    motion: Motion

    def __init__(
        self,
        matcher: nn.Module | None = None,
        prior: nn.Module | None = None,
        restorer: nn.Module | None = None,
        pretrained: bool = True,
        generation: str | Configuration = DEFAULT_GENERATION,
    ) -> None:
        super().__init__()
        if isinstance(generation, Configuration):
            self.configuration, weights = generation, None
        elif (row := GENERATIONS.get(generation)) is not None:
            self.configuration, weights = row.configuration, row.weights if pretrained else None
        else:
            raise DmvcError(f"unknown generation {generation!r}; choose from {', '.join(GENERATIONS)}")
        with torch.random.fork_rng(devices=[], enabled=bool(weights)):  # weights that are replaced use up no numbers
            for name, kind in self.kinds.items():
                setattr(self, name, kind() if kind is Blender else kind(self.configuration.sizes))
        if weights is not None:
            self.load_state_dict(read_checkpoint(shipped(weights), KIND))
        for name, given in (("matcher", matcher), ("prior", prior), ("restorer", restorer)):
            if given is not None:
                _require_part(given, name)
                setattr(self, name, given)

    @classmethod
    def around(cls, module: Any, generation: str = DEFAULT_GENERATION) -> "PyramidPrior":
        """Complete a single part with the shipped others. Its `dmvc_part` says which; by default the prior."""
        if isinstance(module, PyramidPrior):
            return module
        if (part := getattr(module, "dmvc_part", "prior")) not in ("matcher", "prior", "restorer"):
            raise DmvcError(f"the dmvc_part of {type(module).__name__} is {part!r}, not matcher, prior or restorer")
        _require_part(module, part)
        whole, held = cls(generation=generation).requires_grad_(False).eval(), [*module.parameters(), *module.buffers()]
        setattr(whole.to(held[0].device) if held else whole, part, module)
        return whole

    @property
    def kinds(self) -> dict[str, Any]:
        """The classes of its configuration's parts."""
        return _TIERED if self.configuration.sizes.tiers else PARTS

    @property
    def is_plain(self) -> bool:
        """Whether all its code is the project's, so that a checkpoint's weights are enough to rebuild it."""
        return type(self) is PyramidPrior and all(
            type(getattr(self, name)) is kind for name, kind in self.kinds.items()
        )

    def shared_by(self, layout: Layout) -> Hashable:
        """A key that is equal for the layouts that can share a batch. Another matcher may read `Pair.step`."""
        return (replace(layout, step=0), layout.levels) if type(self.matcher) is Matcher else layout

    def fit_to(self, weights: Mapping[str, Tensor], prefix: str = "") -> None:
        """Become the generation that weights were saved from. A caller's own parts stay as they are."""

        def shapes(name: str, state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
            return {key.removeprefix(name): each.shape for key, each in state.items() if key.startswith(name)}

        def fits(prior: PyramidPrior) -> bool:
            return all(shapes(f"{prefix}{name}.", weights) == shapes(f"{name}.", prior.state_dict()) for name in own)

        own = [name for name, kind in self.kinds.items() if type(getattr(self, name)) is kind]
        others = (PyramidPrior(generation=name) for name in GENERATIONS)
        named = any(each.configuration == self.configuration for each in GENERATIONS.values())
        if named and not fits(self) and (other := next(filter(fits, others), None)) is not None:
            self.configuration, like = other.configuration, self.blender.settings
            for name in own:
                trains = any(each.requires_grad for each in getattr(self, name).parameters())
                setattr(self, name, getattr(other, name).to(like).requires_grad_(trains).train(self.training))

    def _load_from_state_dict(self, weights: Any, prefix: str, *more: Any) -> None:
        self.fit_to(weights, prefix)
        super()._load_from_state_dict(weights, prefix, *more)

    def match(self, pair: Pair) -> Flows:
        if type(self.matcher) is not Matcher:
            return guards.flows(self.matcher, pair)
        if pair.root is not root:  # which waits for the device
            return self.matcher(pair)
        return self._run(self.matcher, self.matcher, replace(pair, step=1.0))

    def _run(self, part: nn.Module, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a shipped part in the fastest way."""
        fast = self.configuration.sizes.tiers and not torch.is_grad_enabled() and not torch.compiler.is_compiling()
        with fastest_convolutions() if fast else nullcontext():
            return graphed(part, function, *arguments)

    def serving(self, part: str, temporal: bool) -> nn.Module:
        """Return the module that does a part's work. temporal: for a frame that is predicted from other frames.

        A caller's own prior or restorer serves frames too.
        """
        own = self.get_submodule(part)
        return self.get_submodule(f"frame_{part}") if temporal and type(own) in (*_PRIORS, *_RESTORERS) else own

    def forecast(self, context: Context, temporal: bool = False) -> Forecast | None:
        """Look at a level before its first stage, if the prior does that."""
        if not isinstance(prior := self.serving("prior", temporal), TieredPrior):
            return None
        return in_strips(
            lambda rows: self._run(prior, prior.forecast, context.apply(lambda each: each[:, :, rows])),
            context.indices,
            prior.margin(context),
        )

    def mode_logits(self, context: Context, forecast: Forecast | None, side: int) -> Tensor:
        """Weigh the modes of a level's tiles, [B, 3, rows, columns, 4]."""
        if forecast is not None:
            return cast(TieredPrior, self.prior).mode_logits(context, forecast, side)
        costs = mode_costs(context.predicted[:, :3].detach(), side)
        return constant(_MODE_LOGITS, costs) - 4 * (costs - costs[..., :1]).mul(_PER_BIT_SAVED / 4).tanh()

    def predict(self, context: Context, temporal: bool = False) -> Mixture | Coefficients:
        """Run the prior. How far another one looks is unknown, so only the shipped ones run on strips."""
        if type(self.prior) not in _PRIORS:
            return guards.mixture(self.prior, context)
        prior = cast(Prior, self.serving("prior", temporal))
        return in_strips(
            lambda rows: self._run(prior, prior, context.apply(lambda each: each[:, :, rows])),
            context.indices,
            prior.margin(context),
            stride=2,
        )

    def restore(self, decoded: Decoded, temporal: bool = False) -> Tensor:
        restorer = self.serving("restorer", temporal)
        if type(self.restorer) not in _RESTORERS:
            return guards.planes(restorer, decoded)
        return self._run(restorer, restorer, decoded)


def _require_part(module: object, part: str) -> None:
    name = type(module).__name__
    if not isinstance(module, nn.Module):
        raise DmvcError(f"a {part} is a torch.nn.Module, not a {name}")
    if (codec := getattr(module, "dmvc_codec", "pyramid")) != "pyramid":
        raise DmvcError(f"a {name} is a prior of the {codec} codec, not of pyramid")
    if (own := getattr(module, "dmvc_part", part)) != part:
        raise DmvcError(f"a {name} is a {own}, not a {part}")
