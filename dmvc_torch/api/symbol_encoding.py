"""`encode_symbols`: the camera for a caller's own integers. It imports no torch."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.budget import Need, as_margin, budgeted_word
from dmvc_torch.streams.packing import MOST_PLANES, Sparse
from dmvc_torch.streams.stream import EMPTY_WORD
from dmvc_torch.streams.symbol_container import (
    DTYPES,
    MOST_DIMENSIONS,
    MOST_IN_ALL,
    MOST_STAGES,
    Stage,
    SymbolStream,
    check_of,
    pack_symbols,
    with_planes,
)

Symbols = Any  # an integer tensor or array, or a list of them


def encode_symbols(symbols: Symbols, *, budget_from: StreamSource | None = None, margin: float | None = None) -> bytes:
    """Encode integers, such as the latents of your own autoencoder. No model is needed here.

    Args:
        symbols: An integer tensor or array of any shape, or a list of them: the stages, in the decoder's order.
        budget_from: The received stream of earlier symbols of these shapes. The result then needs no feedback: it has
            the parity that they needed, and a margin.
        margin: That margin as a share, 0.2 by default.

    Returns:
        The camera's buffer. It holds the symbols themselves, so its size is not the rate; that is the size of
        `SymbolsResult.received`.

    Raises:
        DmvcError: If the symbols are floats, are empty, or are 2**31 or more in size.

    Example:
        >>> import torch, dmvc_torch
        >>> dmvc_torch.encode_symbols(torch.randn(8, 16, 16).round().int())[:4]
        b'DMVC'
    """
    if not 0 < len(given := symbols if (listed := isinstance(symbols, list | tuple)) else [symbols]) <= MOST_STAGES:
        raise DmvcError(f"a list of symbols has 1 to {MOST_STAGES} stages, not {len(given)}")
    arrays = [_as_array(each, f"stage {n + 1}" if listed else "the symbols") for n, each in enumerate(given)]
    if (count := sum(each.size for each in arrays)) > MOST_IN_ALL:
        raise DmvcError(f"a stream holds at most {MOST_IN_ALL} symbols, not {count}")
    stages = tuple(Stage(each.shape, each.dtype.name) for each in arrays)
    runs = [
        Sparse.of(flat[run]) for flat, stage in zip(map(np.ravel, arrays), stages, strict=True) for run in stage.runs
    ]
    words = tuple(word for run in runs for word in with_planes(run.word()))
    stream = SymbolStream("buffer", stages, listed, check_of(stages, listed, runs), words)
    if budget_from is not None:
        with open_source(budget_from) as source:
            stream = _cut(stream, source.symbols(), as_margin(margin))
    elif margin is not None:
        raise DmvcError("a margin needs a budget (budget_from)")
    return pack_symbols(stream)


def encode_symbols_batch(symbols: Symbols, **options: Any) -> list[bytes]:
    """Encode each item of a batch by itself.

    Args:
        symbols: An integer tensor [B, ...], or a list of them: the stages.
        **options: The keywords of `encode_symbols`.

    Returns:
        A buffer for each of the B items, as `decode_symbols_batch` takes them.

    Raises:
        DmvcError: If the stages are not batches of one size, or as `encode_symbols` does.

    Example:
        >>> import torch, dmvc_torch
        >>> len(dmvc_torch.encode_symbols_batch(torch.randint(5, (4, 8, 16))))
        4
    """
    listed = isinstance(symbols, list | tuple)
    stages = [_as_array(each, "the batch") for each in (symbols if listed else [symbols])]
    if len(sizes := {each.shape[:1] for each in stages}) != 1 or () in sizes:
        raise DmvcError(f"a batch's stages share their first dimension, unlike {[list(each.shape) for each in stages]}")
    items: Iterable[Sequence[Any]] = zip(*stages, strict=True)
    return [encode_symbols(own if listed else own[0], **options) for own in items]


def _as_array(symbols: Any, name: str) -> NDArray[Any]:
    if not hasattr(symbols, "dtype") or not hasattr(symbols, "shape"):
        raise DmvcError(f"{name} must be a tensor or an array of integers, not a {type(symbols).__name__}")
    if (dtype := getattr(symbols.dtype, "name", str(symbols.dtype).removeprefix("torch."))) not in DTYPES:
        advice = "; quantise first, as in .round().int()" * ("float" in dtype)
        raise DmvcError(f"{name} must be integers, not {dtype}{advice}")
    array = np.asarray(symbols.numpy(force=True) if hasattr(symbols, "numpy") else symbols)
    if not array.size:
        raise DmvcError(f"{name} must not be empty, as the shape {list(array.shape)} is")
    if array.ndim > MOST_DIMENSIONS:
        raise DmvcError(f"{name} must have at most {MOST_DIMENSIONS} dimensions, not {array.ndim}")
    for value in (int(array.min()), int(array.max())):
        if abs(value).bit_length() >= MOST_PLANES:  # so -2**31 too, which is what a NaN becomes as an int32
            raise DmvcError(f"{name} must be below 2**{MOST_PLANES - 1} in size, unlike {value}; a NaN may become that")
    return array


def _cut(buffer: SymbolStream, earlier: SymbolStream, margin: float) -> SymbolStream:
    if earlier.form != "received":
        raise DmvcError(f"a budget comes from a received stream, but the form of this one is {earlier.form}")
    own, theirs = ([list(stage.shape) for stage in each.stages] for each in (buffer, earlier))
    if own != theirs:
        raise DmvcError(f"the symbols have the shapes {own}, but {theirs} in the stream that gives the budget")
    answers, words = buffer.answers(), []
    outline = answers.outline()
    for first, before in zip(buffer.numbers(), earlier.numbers(), strict=True):
        planes, apart = outline[first].planes, earlier.words[before + 1 :][: earlier.words[before].planes]
        if any(each.planes for each in apart):
            needs = enumerate(map(Need.of, [*apart, *[EMPTY_WORD] * planes][:planes]), first + 1)
            cut = [budgeted_word(answers, n, outline[n].planes, need, margin) for n, need in needs]
            words += with_planes(replace(EMPTY_WORD, planes=planes), cut)
        else:
            words += with_planes(budgeted_word(answers, first, planes, Need.of(earlier.words[before]), margin))
    return replace(buffer, form="budgeted", words=tuple(words))
