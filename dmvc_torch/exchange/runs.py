"""Decoding runs of integer symbols from paired words: the flags of those that are not 0, and then their values.

Stored `pyramid` streams have such words, and so do the cameras that serve them. New ones have rateless `words`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.nodes import FLOOR, SymbolNodes, code_for, to_indices
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import RequestPolicy, UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.streams.stream import StoredWord

_TABLE_AT_ONCE = 2**22  # probabilities


@dataclass
class Run:
    """Some symbols of one stream while they are decoded."""

    words: Sequence[StoredWord]  # of its stream
    source: ParitySource
    number: int  # of its first word
    model: Any
    indices: Tensor  # [symbols]: a view to fill, which holds 0
    information: Tensor  # the same, for each symbol's bits in a perfect code
    places: Tensor | None = None  # of the symbols whose flag is set
    ideal_bits: list[Tensor | float] = field(default_factory=lambda: [0.0, 0.0])  # of each word
    fault: DmvcError | None = None


def _word(run: Run, which: int, symbols: int, side: Tensor | SymbolNodes) -> tuple[ParitySource, int, Word]:
    stored = run.words[run.number + which]
    return run.source, run.number + which, Word(code_for(symbols * stored.planes, stored.family), side)


def _has(run: Run, which: int) -> bool:
    return run.words[run.number + which].planes > 0


def decode_runs(runs: Sequence[Run], policy: RequestPolicy) -> None:
    """Fill in the runs' indices. A run that fails gets a fault, and the likeliest indices.

    A model has `take`, `zero_and_other()` for both probabilities [n], and `probabilities(least, most)`, [n, values].
    """
    recover = partial(recover_each, pace=policy)
    flagged = [run for run in runs if _has(run, 0)]
    llrs = [_flag_llrs(run.model) for run in flagged]
    words = [_word(run, 0, len(llr), llr) for run, llr in zip(flagged, llrs, strict=True)]
    for run, llr, bits in zip(flagged, llrs, recover(words), strict=True):
        if isinstance(bits, DmvcError):
            run.fault, from_checks = bits, getattr(bits, "from_checks", None)
            bits = (llr if from_checks is None else llr + from_checks) < 0
        run.places = bits.nonzero()[:, 0]
        run.information.copy_(functional.softplus(llr * (2.0 * bits - 1)) / math.log(2))
        run.ideal_bits[0] = run.information.sum()
    _decode_values([run for run in runs if _has(run, 0) or _has(run, 1)], recover)


def fits(word: StoredWord, symbols: int) -> bool:
    """Tell whether a word can be that of so many symbols."""
    return not word.planes or 0 < symbols * word.planes >= max(len(word.parity), len(word.plain))


def _flag_llrs(model: Any) -> Tensor:
    zero, other = (each.nan_to_num_(0.5).add_(FLOOR) for each in model.zero_and_other())
    return (zero / other).log_()


def _decode_values(runs: Sequence[Run], recover: Callable[..., list[Tensor | DmvcError]]) -> None:
    asked: list[tuple[Run, SymbolNodes, int, int]] = []
    guessed = asked.copy()
    for run in runs:
        symbols, planes = (
            len(run.indices if run.places is None else run.places),
            run.words[run.number + 1].planes,
        )
        if run.fault is None and not fits(run.words[run.number + 1], symbols):
            run.fault = UndecodableError(f"word {run.number + 1} does not have the length of its indices")
        if not planes:
            _put(run, run.indices.new_zeros(symbols), 0.0)
        elif symbols:
            (guessed if run.fault else asked).append((run, _nodes(run, planes), symbols, planes))
    words = [_word(run, 1, symbols, nodes) for run, nodes, symbols, _ in asked]
    for (run, nodes, _, planes), bits in zip(asked, recover(words), strict=True):
        if isinstance(bits, DmvcError):
            run.fault = bits
            _put(run, nodes.guess(getattr(bits, "from_checks", None)), 0.0)
        else:
            _put(run, values := to_indices(bits, planes), nodes.information(values))
    for run, nodes, *_ in guessed:
        _put(run, nodes.guess(None), 0.0)


def _nodes(run: Run, planes: int) -> SymbolNodes:
    """Tabulate the probabilities of a run's values. After flags, the positive ones are stored less 1."""
    half, places = 2 ** (planes - 1), run.places
    model, count = (run.model, len(run.indices)) if places is None else (run.model.take(places), len(places))
    tables, at_once = [], max(1, _TABLE_AT_ONCE // half)
    for first in range(0, count, at_once):
        table = model.take(slice(first, first + at_once)).probabilities(-half, half - (places is None)).nan_to_num_(0)
        tables.append(table if places is None else torch.cat([table[:, :half], table[:, half + 1 :]], 1))
    table = torch.cat(tables)
    if places is not None:  # an index that the prior thought next to impossible is most likely small
        table += FLOOR / (torch.arange(-half, half).to(table) + 0.5).abs().add_(0.5).pow_(3)
    return SymbolNodes(table, planes)


def _put(run: Run, values: Tensor, information: Tensor | float) -> None:
    information = torch.zeros_like(values, dtype=run.information.dtype) + information
    run.ideal_bits[1] = information.sum()
    if run.places is None:
        run.indices.copy_(values)
        run.information.copy_(information)
    else:
        run.indices.index_copy_(0, run.places, (values + (values >= 0)).to(run.indices))
        run.information.index_add_(0, run.places, information)
