"""Loading, saving and naming dictionaries."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path

import torch

from dmvc_torch.codecs.geometric import DICTIONARY_BITS
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import write_files
from dmvc_torch.sphere.dictionary import SCALE_RANGE, Dictionary
from dmvc_torch.streams.checkpoints import checkpoint_bytes, read_checkpoint, shipped

SHIPPED, UNIFORM = "sphere-1", "uniform"
_KIND = "dictionary edges-1"


def load_dictionary(source: str | os.PathLike[str] = SHIPPED, view: int = 0) -> Dictionary:
    """Load a dictionary of the `geometric` codec.

    Args:
        source: A checkpoint file, or one of the names "sphere-1" and "uniform".
        view: 0 or 1. A file holds a dictionary for each view of a pair; as in the paper, the codec uses the first
            for both.

    Returns:
        The dictionary, on the CPU.

    Raises:
        DmvcError: If the file cannot be read, or is no checkpoint of dictionaries.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.load_dictionary("sphere-1").scales.shape
        torch.Size([5, 2])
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
    """Write dictionaries as a checkpoint for `load_dictionary` and `--dictionary`.

    Args:
        dictionaries: One dictionary for both views, or one for each.
        path: The file to write.

    Raises:
        DmvcError: If the two differ in shape, a scale is out of range, or the file cannot be written.

    Example:
        >>> import dmvc_torch
        >>> from dmvc_torch import sphere
        >>> dmvc_torch.save_dictionary(sphere.Dictionary.uniform(3), "mine.pt")
        >>> len(dmvc_torch.load_dictionary("mine.pt").scales)
        3
    """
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
    """Return a caller's dictionary as a file would hold it: on the CPU, and rounded to float32."""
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
    """Hash the scales, so that a stream can name its dictionary. It is no cryptographic signature."""
    values = torch.cat([dictionary.scales.flatten(), dictionary.scales.new_tensor([0, *dictionary.gaussians])])
    return zlib.crc32(values.numpy().astype("<f4").tobytes()) % 2**DICTIONARY_BITS
