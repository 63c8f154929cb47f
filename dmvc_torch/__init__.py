"""Distributed multiview coding in PyTorch. Names load on first use, so that importing the package needs no torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmvc_torch.errors import DmvcError, DmvcNotice

if TYPE_CHECKING:
    from dmvc_torch import ldpc, mrf, sphere, viz
    from dmvc_torch.codecs.api import decode, encode
    from dmvc_torch.codecs.batch import decode_batch
    from dmvc_torch.codecs.correspondence import estimate_disparity, estimate_motion, load_rig
    from dmvc_torch.codecs.geometric.dictionaries import load_dictionary, save_dictionary
    from dmvc_torch.codecs.options import DecodeOptions
    from dmvc_torch.codecs.progressive.estimate import estimate_bits
    from dmvc_torch.codecs.progressive.priors import load_prior, save_prior
    from dmvc_torch.codecs.results import ClipResult, DecodeResult
    from dmvc_torch.codecs.video.api import decode_clip, encode_clip
    from dmvc_torch.evaluation.clip import evaluate_clip
    from dmvc_torch.evaluation.picture import evaluate
    from dmvc_torch.learning.fit import train_prior
    from dmvc_torch.learning.fit_dictionary import train_dictionary
    from dmvc_torch.learning.panoramas import render_pair
    from dmvc_torch.learning.settings import DictionaryTraining, Training
    from dmvc_torch.link.options import LinkOptions
    from dmvc_torch.link.server import serve
    from dmvc_torch.sideinfo.context import Context
    from dmvc_torch.sideinfo.network import LearnedPrior
    from dmvc_torch.sideinfo.priors import LaplacianPrior

__all__ = [
    "ClipResult",
    "Context",
    "DecodeOptions",
    "DecodeResult",
    "DictionaryTraining",
    "DmvcError",
    "DmvcNotice",
    "LaplacianPrior",
    "LearnedPrior",
    "LinkOptions",
    "Training",
    "decode",
    "decode_batch",
    "decode_clip",
    "encode",
    "encode_clip",
    "estimate_bits",
    "estimate_disparity",
    "estimate_motion",
    "evaluate",
    "evaluate_clip",
    "ldpc",
    "load_dictionary",
    "load_prior",
    "load_rig",
    "mrf",
    "render_pair",
    "save_dictionary",
    "save_prior",
    "serve",
    "sphere",
    "train_dictionary",
    "train_prior",
    "viz",
]

_PACKAGES = ("ldpc", "mrf", "sphere", "viz")
_HOMES = {
    "ClipResult": "codecs.results",
    "Context": "sideinfo.context",
    "DecodeOptions": "codecs.options",
    "DecodeResult": "codecs.results",
    "DictionaryTraining": "learning.settings",
    "LaplacianPrior": "sideinfo.priors",
    "LearnedPrior": "sideinfo.network",
    "LinkOptions": "link.options",
    "Training": "learning.settings",
    "decode": "codecs.api",
    "decode_batch": "codecs.batch",
    "decode_clip": "codecs.video.api",
    "encode": "codecs.api",
    "encode_clip": "codecs.video.api",
    "estimate_bits": "codecs.progressive.estimate",
    "estimate_disparity": "codecs.correspondence",
    "estimate_motion": "codecs.correspondence",
    "evaluate": "evaluation.picture",
    "evaluate_clip": "evaluation.clip",
    "load_dictionary": "codecs.geometric.dictionaries",
    "load_prior": "codecs.progressive.priors",
    "load_rig": "codecs.correspondence",
    "render_pair": "learning.panoramas",
    "save_dictionary": "codecs.geometric.dictionaries",
    "save_prior": "codecs.progressive.priors",
    "serve": "link.server",
    "train_dictionary": "learning.fit_dictionary",
    "train_prior": "learning.fit",
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
