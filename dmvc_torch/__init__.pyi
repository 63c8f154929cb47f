from . import ldpc, mrf, progressive, pyramid, sideinfo, sphere, viz
from .api.batches import decode_batch
from .api.clip_encoding import encode_clip
from .api.clips import decode_clip
from .api.dataset import DecodedDataset
from .api.encoding import encode, encode_batch
from .api.following import follow
from .api.pictures import decode
from .api.plain import decode_plain
from .api.poses import estimate_pose, estimate_walk
from .api.priors import load_prior, save_prior
from .api.replies import complete, reply
from .api.rigs import decode_rig
from .api.serving import serve
from .api.stereo import estimate_disparity, estimate_motion
from .api.symbol_encoding import encode_symbols, encode_symbols_batch
from .api.symbols import decode_symbols, decode_symbols_batch, symbol_bits
from .codecs.geometric.dictionaries import load_dictionary, save_dictionary
from .codecs.options import DecodeOptions
from .codecs.pyramid.parts import PyramidPrior
from .codecs.pyramid.simulation import simulate
from .codecs.results import ClipResult, DecodeResult, SymbolsResult
from .errors import DmvcError, DmvcNotice, ShortfallError
from .evaluation.clip import evaluate_clip
from .evaluation.curves import bd_rate
from .evaluation.picture import evaluate
from .learning.datasets.pairs import PairsDataModule
from .learning.datasets.panorama_module import PanoramaDataModule
from .learning.datasets.panoramas import render_pair
from .learning.datasets.scenes_module import ScenesDataModule
from .learning.fit_dictionary import train_dictionary
from .learning.fit_prior import train_prior
from .learning.pyramid import PyramidModule
from .learning.settings import DictionaryTraining, Training
from .link.options import LinkOptions
from .media.calibration.rectification import load_rig

__all__ = [
    "ClipResult",
    "DecodeOptions",
    "DecodeResult",
    "DecodedDataset",
    "DictionaryTraining",
    "DmvcError",
    "DmvcNotice",
    "LinkOptions",
    "PairsDataModule",
    "PanoramaDataModule",
    "PyramidModule",
    "PyramidPrior",
    "ScenesDataModule",
    "ShortfallError",
    "SymbolsResult",
    "Training",
    "bd_rate",
    "complete",
    "decode",
    "decode_batch",
    "decode_clip",
    "decode_plain",
    "decode_rig",
    "decode_symbols",
    "decode_symbols_batch",
    "encode",
    "encode_batch",
    "encode_clip",
    "encode_symbols",
    "encode_symbols_batch",
    "estimate_disparity",
    "estimate_motion",
    "estimate_pose",
    "estimate_walk",
    "evaluate",
    "evaluate_clip",
    "follow",
    "ldpc",
    "load_dictionary",
    "load_prior",
    "load_rig",
    "mrf",
    "progressive",
    "pyramid",
    "render_pair",
    "reply",
    "save_dictionary",
    "save_prior",
    "serve",
    "sideinfo",
    "simulate",
    "sphere",
    "symbol_bits",
    "train_dictionary",
    "train_prior",
    "viz",
]

__version__: str
