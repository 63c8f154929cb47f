"""The learned parts of the decoder, any of which a caller may replace."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid import guards
from dmvc_torch.codecs.pyramid.blending import Blender
from dmvc_torch.codecs.pyramid.context import Coefficients, Context, Mixture
from dmvc_torch.codecs.pyramid.generations import DEFAULT_GENERATION, GENERATIONS, Configuration
from dmvc_torch.codecs.pyramid.matcher import Flows, Matcher, Pair
from dmvc_torch.codecs.pyramid.motion import Motion
from dmvc_torch.codecs.pyramid.prior import FramePrior, Prior
from dmvc_torch.codecs.pyramid.restorer import Decoded, FrameRestorer, Restorer
from dmvc_torch.codecs.pyramid.strips import in_strips
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.checkpoints import read_checkpoint, shipped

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
            for name, kind in PARTS.items():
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
    def is_plain(self) -> bool:
        """Whether all its code is the project's, so that a checkpoint's weights are enough to rebuild it."""
        return type(self) is PyramidPrior and all(type(getattr(self, name)) is kind for name, kind in PARTS.items())

    def match(self, pair: Pair) -> Flows:
        return self.matcher(pair) if type(self.matcher) is Matcher else guards.flows(self.matcher, pair)

    def serving(self, part: str, temporal: bool) -> nn.Module:
        """Return the module that does a part's work. temporal: for a frame that is predicted from other frames.

        A caller's own prior or restorer serves frames too.
        """
        own = self.get_submodule(part)
        return self.get_submodule(f"frame_{part}") if temporal and type(own) in (Prior, Restorer) else own

    def predict(self, context: Context, temporal: bool = False) -> Mixture | Coefficients:
        """Run the prior. How far another one looks is unknown, so only the shipped one runs on strips."""
        if type(self.prior) is not Prior:
            return guards.mixture(self.prior, context)
        prior, size = self.serving("prior", temporal), context.indices.shape[2:]
        margin = cast(Prior, prior).margins[not context.finest]
        return in_strips(lambda rows: prior(context.apply(lambda each: each[:, :, rows])), size, margin, stride=2)

    def restore(self, decoded: Decoded, temporal: bool = False) -> Tensor:
        restorer = self.serving("restorer", temporal)
        return restorer(decoded) if type(self.restorer) is Restorer else guards.planes(restorer, decoded)


def _require_part(module: object, part: str) -> None:
    name = type(module).__name__
    if not isinstance(module, nn.Module):
        raise DmvcError(f"a {part} is a torch.nn.Module, not a {name}")
    if (codec := getattr(module, "dmvc_codec", "pyramid")) != "pyramid":
        raise DmvcError(f"a {name} is a prior of the {codec} codec, not of pyramid")
    if (own := getattr(module, "dmvc_part", part)) != part:
        raise DmvcError(f"a {name} is a {own}, not a {part}")
