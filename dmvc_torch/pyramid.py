"""The parts of the `pyramid` decoder that can be replaced, with what each is given and what it answers."""

from dmvc_torch.codecs.pyramid.context import Context, Mixture
from dmvc_torch.codecs.pyramid.flow_matcher import FlowMatcher
from dmvc_torch.codecs.pyramid.generations import Configuration, References, Sizes, Stages
from dmvc_torch.codecs.pyramid.matcher import Flows, Matcher, Pair
from dmvc_torch.codecs.pyramid.prior import Prior
from dmvc_torch.codecs.pyramid.restorer import Decoded, Restorer, TieredRestorer
from dmvc_torch.codecs.pyramid.tiered_prior import TieredPrior

__all__ = [
    "Configuration",
    "Context",
    "Decoded",
    "FlowMatcher",
    "Flows",
    "Matcher",
    "Mixture",
    "Pair",
    "Prior",
    "References",
    "Restorer",
    "Sizes",
    "Stages",
    "TieredPrior",
    "TieredRestorer",
]
