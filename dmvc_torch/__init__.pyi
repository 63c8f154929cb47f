from . import ldpc, mrf, sphere, viz
from .api.batches import decode_batch
from .api.clips import decode_clip, encode_clip
from .api.encoding import encode
from .api.pictures import decode
from .api.priors import load_prior, save_prior
from .api.serving import serve
from .api.stereo import estimate_disparity, estimate_motion
from .codecs.geometric.dictionaries import load_dictionary, save_dictionary
from .codecs.options import DecodeOptions
from .codecs.progressive.context import Context
from .codecs.progressive.estimate import estimate_bits
from .codecs.progressive.network import LearnedPrior
from .codecs.progressive.priors import LaplacianPrior
from .codecs.pyramid.model import PyramidPrior
from .codecs.results import ClipResult, DecodeResult
from .errors import DmvcError, DmvcNotice
from .evaluation.clip import evaluate_clip
from .evaluation.picture import evaluate
from .learning.datasets.panoramas import render_pair
from .learning.fit_dictionary import train_dictionary
from .learning.fit_prior import train_prior
from .learning.settings import DictionaryTraining, Training
from .link.options import LinkOptions
from .media.rigs import load_rig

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
    "PyramidPrior",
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
