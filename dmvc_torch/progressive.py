"""The priors of the `progressive` codec, which its received streams need. New priors are written for `pyramid`."""

from dmvc_torch.codecs.progressive.context import Context
from dmvc_torch.codecs.progressive.network import LearnedPrior
from dmvc_torch.codecs.progressive.priors import LaplacianPrior

__all__ = ["Context", "LaplacianPrior", "LearnedPrior"]
