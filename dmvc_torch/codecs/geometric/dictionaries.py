"""Loading, saving and naming dictionaries."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric import DICTIONARY_BITS
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.staging import write_files
from dmvc_torch.sphere.dictionary import SCALE_RANGE, Dictionary
from dmvc_torch.sphere.profiles import lookup_tables
from dmvc_torch.sphere.usage_counts import UsageCounts
from dmvc_torch.streams.checkpoints import checkpoint_bytes, read_checkpoint, shipped

DEFAULT, UNIFORM = "sphere-2", "uniform"
NAMES = (UNIFORM, "sphere-1", DEFAULT)
_PLAIN, _WITH_TABLES = "dictionary edges-1", "dictionary edges-2"  # kinds of checkpoint
_PEAKS = (1e-6, 1e9)  # of a generating function, whose squares are summed in float32
_USAGE = tuple(field.name for field in fields(UsageCounts))


def load_dictionary(source: str | os.PathLike[str] = DEFAULT, view: int = 0) -> Dictionary:
    """Load a dictionary of the `geometric` codec.

    Args:
        source: A checkpoint file, or one of the names "sphere-1", "sphere-2" and "uniform".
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
    path = shipped(f"{source}.pt") if source in NAMES else Path(source)
    weights = read_checkpoint(path, _PLAIN, _WITH_TABLES)
    gaussians = weights.pop("gaussians", None)
    paired = all(each.shape[:1] == (2,) for each in weights.values())
    whole = "scales" in weights and len({name in weights for name in _USAGE}) == 1
    if gaussians is None or gaussians.dim() != 1 or not paired or not whole:
        raise DmvcError(f"the weights in {path} are not those of two dictionaries")
    own = {name: each[view] for name, each in weights.items()}
    usage = UsageCounts(*(own[name] for name in _USAGE)) if _USAGE[0] in own else None
    try:
        return as_dictionary(Dictionary(own["scales"], tuple(gaussians.tolist()), own.get("profiles"), usage))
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
    if (own := _tables(first)).keys() != (other := _tables(second)).keys():
        raise DmvcError("of the two dictionaries of a checkpoint, only one has profiles or usage counts")
    weights = {"scales": torch.stack([first.scales, second.scales])}
    weights["gaussians"] = torch.tensor(first.gaussians, dtype=torch.float32)
    weights |= {name: torch.stack([own[name], other[name]]) for name in own}
    return checkpoint_bytes(_WITH_TABLES if own else _PLAIN, weights)


def as_dictionary(source: object) -> Dictionary:
    """Return a caller's dictionary as a file would hold it: on the CPU, and rounded to float32."""
    if source is None or isinstance(source, str | os.PathLike):
        return load_dictionary(DEFAULT if source is None else source)
    if not isinstance(source, Dictionary):
        raise DmvcError(f"a dictionary is a sphere.Dictionary, a file or a name, not a {type(source).__name__}")
    scales, gaussians = source.scales.detach().float().cpu(), torch.tensor(source.gaussians, dtype=torch.float32)
    low, high = SCALE_RANGE
    if not all(((each >= low) & (each <= high)).all() for each in (scales, gaussians)):
        raise DmvcError(f"a dictionary's scales must lie from {low:g} to {high:g}")
    profiles = None if source.profiles is None else source.profiles.detach().float().cpu()
    if profiles is not None:
        peaks = lookup_tables(profiles).abs().amax((1, 2))
        if not ((peaks > _PEAKS[0]) & (peaks < _PEAKS[1])).all():
            raise DmvcError("a generating function is not finite, or is 0 in its part that is even in v")
    return Dictionary(scales, tuple(gaussians.tolist()), profiles, source.odds)


def dictionary_hash(dictionary: Dictionary) -> int:
    """Hash a dictionary's numbers, so that a stream can name it. It is no cryptographic signature."""
    parts = [dictionary.scales, dictionary.scales.new_tensor([0, *dictionary.gaussians]), *_tables(dictionary).values()]
    return zlib.crc32(b"".join(each.numpy().astype("<f4").tobytes() for each in parts)) % 2**DICTIONARY_BITS


def dictionary_for(wanted: int, given: object) -> Dictionary:
    """Return the dictionary that a stream names by its hash: the caller's, or else a shipped one."""
    if given is not None and dictionary_hash(own := as_dictionary(given)) == wanted:
        return own
    if (name := _names_by_hash().get(wanted)) is not None and given is None:
        return load_dictionary(name)
    name = name or f"{wanted:06x}"
    raise DmvcError(f"the stream was encoded with another dictionary, {name}; give that one with --dictionary")


@cache
def _names_by_hash() -> dict[int, str]:
    return {dictionary_hash(load_dictionary(name)): name for name in NAMES}


def _tables(dictionary: Dictionary) -> dict[str, Tensor]:
    profiles = {} if dictionary.profiles is None else {"profiles": dictionary.profiles}
    return profiles | ({} if dictionary.odds is None else dictionary.odds.tables())
