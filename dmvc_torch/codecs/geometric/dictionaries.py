"""Loading, saving and naming dictionaries."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path

import torch

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.checkpoints import checkpoint_bytes, read_checkpoint, shipped
from dmvc_torch.formats.files import write_files
from dmvc_torch.formats.stream import DICTIONARY_BITS
from dmvc_torch.sphere.dictionary import SCALE_RANGE, Dictionary

DictionarySource = Dictionary | str | os.PathLike[str]

SHIPPED, UNIFORM = "sphere-1", "uniform"
_KIND = "dictionary edges-1"


def load_dictionary(source: str | os.PathLike[str] = SHIPPED, view: int = 0) -> Dictionary:
    """From a checkpoint file or by name: "sphere-1", the default, or "uniform".

    A file holds a dictionary for each view of a pair. As in the paper, the codec uses the first for both.
    """
    if view not in (0, 1):
        raise DmvcError(f"a dictionary's view is 0 or 1, not {view!r}")
    if source == UNIFORM:
        return Dictionary.uniform()
    path = shipped(f"{source}.pt") if source == SHIPPED else Path(source)
    weights = read_checkpoint(path, _KIND)
    scales, gaussians = weights.get("scales"), weights.get("gaussians")
    if scales is None or gaussians is None or scales.shape[:1] != (2,) or gaussians.dim() != 1:
        raise DmvcError(f"the weights in {path} are not those of two dictionaries")
    try:
        return as_dictionary(Dictionary(scales[view], tuple(gaussians.tolist())))
    except DmvcError as error:
        raise DmvcError(f"{path}: {error}") from None


def save_dictionary(dictionaries: Dictionary | Sequence[Dictionary], path: str | os.PathLike[str]) -> None:
    """Write one dictionary, or the two of a pair, as a checkpoint for `load_dictionary` and `--dictionary`."""
    write_files({Path(path): dictionary_bytes(dictionaries)})


def dictionary_bytes(dictionaries: Dictionary | Sequence[Dictionary]) -> bytes:
    given = [dictionaries] * 2 if isinstance(dictionaries, Dictionary) else dictionaries
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise DmvcError("a checkpoint holds one dictionary, or two")
    first, second = map(as_dictionary, given)
    if (first.scales.shape, first.gaussians) != (second.scales.shape, second.gaussians):
        raise DmvcError("the two dictionaries of a checkpoint need as many scales each, and the same Gaussians")
    gaussians = torch.tensor(first.gaussians, dtype=torch.float32)
    return checkpoint_bytes(_KIND, {"scales": torch.stack([first.scales, second.scales]), "gaussians": gaussians})


def as_dictionary(source: object) -> Dictionary:
    """On the CPU and rounded to float32, as a file holds it."""
    if source is None or isinstance(source, str | os.PathLike):
        return load_dictionary(SHIPPED if source is None else source)
    if not isinstance(source, Dictionary):
        raise DmvcError(f"a dictionary is a sphere.Dictionary, a file or a name, not a {type(source).__name__}")
    scales, gaussians = source.scales.detach().float().cpu(), torch.tensor(source.gaussians, dtype=torch.float32)
    low, high = SCALE_RANGE
    if not all(((each >= low) & (each <= high)).all() for each in (scales, gaussians)):
        raise DmvcError(f"a dictionary's scales must lie from {low:g} to {high:g}")
    return Dictionary(scales, tuple(gaussians.tolist()))


def dictionary_hash(dictionary: Dictionary) -> int:
    """It tells dictionaries apart, and is no signature."""
    values = torch.cat([dictionary.scales.flatten(), dictionary.scales.new_tensor([0, *dictionary.gaussians])])
    return zlib.crc32(values.numpy().astype("<f4").tobytes()) % 2**DICTIONARY_BITS
