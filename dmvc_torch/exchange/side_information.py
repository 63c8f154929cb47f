"""From a model of integer symbols to side information for the bits of their words.

Bit j of a Gray code flips at the odd multiples of 2**j. So between two of its flips lies a *window* of 2**(j + 1)
values, in which the j lower bits and one higher bit take all their patterns. An uncertain symbol gets a table for a
window that holds nearly all of its probability. All other bits count as independent.

A CPU skips the symbols that are sure. A GPU computes them all, since it would wait to learn how many there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch import parallel
from dmvc_torch.devices import upload
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.side import SPARE, Nodes, SideInformation
from dmvc_torch.ldpc.rateless.units import ENTROPY_UNIT, KNOWN, LLR_UNIT, STRONGEST, entropy_of
from dmvc_torch.transform.constants import table

LEAST_PROBABILITY = 1e-7  # what a cdf in float32 can tell from 0
_SURE_BELOW, _TABLE_FROM = 1e-5, 0.04  # the chance that a symbol is not its median
_WIDTHS = (3, 6)  # bits of a narrow table and of a wide one. A wider window is tabulated in cells of several values
_MISSED_BY_NARROW, _MISSED = 0.001, 0.005  # the most probability outside a window
_LEAST_ENTRY = 2.0**-24  # so that no product of a symbol node leaves the range of float32
_AT_ONCE = {True: 2**18, False: 2**27}  # probabilities: what a CPU's cache holds, and a GPU's memory
_BITS_PER_STEP = {True: 1, False: 4}  # of the search for a median
_TABLES_PER_BIT, _FEW_TABLES = (8, 3), 256  # bounds on both kinds, from the bits that their words are known to need


class SymbolModel(Protocol):
    """The decoder's probabilities for n integer symbols."""

    def take(self, places: Tensor | slice) -> Self:
        """Keep some of the symbols."""

    def below(self, values: Tensor) -> Tensor:
        """Return P(symbol < value), [k, n], for whole numbers [k, n] or [k, 1]."""


@dataclass(frozen=True)
class _Symbols:
    """Some symbols of a batch. Each field but the model is [n]."""

    model: SymbolModel
    halves: Tensor  # half the number of values that its word's planes hold
    centres: Tensor

    def take(self, places: Tensor | slice) -> "_Symbols":
        return _Symbols(self.model.take(places), _taken(self.halves, places), _taken(self.centres, places))


@dataclass(frozen=True)
class _Tables:
    """Symbol nodes with each one's word, or the number of words for a node that is spare."""

    words: Tensor
    members: Tensor
    tables: Tensor


class Prediction:
    """A model's words before any parity. They have equally many symbols, and the model has those of each in turn.

    planes: of each word. bits: how many they take together, if that is known; then nothing waits for a GPU.
    """

    def __init__(
        self, model: SymbolModel, planes: Sequence[int], count: int, device: torch.device, bits: int | None = None
    ) -> None:
        self._model, self._planes, self._count, most = model, planes, count, max(1, *planes)
        own = upload(np.array([(1 << max(each, 1) - 1, each) for each in planes]), device)
        self._halves, self._rows = own[:, :1].to(_type_for(most)), torch.arange(most, device=device).to(_type_for(most))
        halves = self._halves.expand(-1, count).flatten()
        self.medians, self._surprise = _medians(model, halves, most)
        unsure = (self._surprise > _SURE_BELOW).view(-1, count) & (own[:, 1:] > 0)
        symbols = _Symbols(model, halves, self.medians).take(places := _among(unsure.flatten()))
        flips = _joined(
            parallel.each(lambda part: _flips(symbols.take(part), most), _in_parts(symbols.halves, 2 * most))
        )
        if not _on_host(flips):
            flips *= unsure.flatten()
        of_bits = torch.where(symbols.halves == 1 << self._rows[:, None], flips[-1], flips)
        sizes = _placed(_as_llrs(1 - of_bits, of_bits), places, len(halves), STRONGEST)
        gray = self.medians & 2 * halves - 1
        llrs = sizes.mul_(1 - 2 * ((gray ^ gray >> 1) >> self._rows[:, None] & 1)).view(most, -1, count).transpose(0, 1)
        self._llrs = functional.pad(llrs.masked_fill_((self._rows >= own[:, 1:])[..., None], KNOWN).flatten(), (0, 1))
        flips[-1] = 0  # the sign's, which ends every window
        self._tables = self._tabulated(symbols, places, flips, bits)

    def side(self, plain: Sequence[Bits] = ()) -> SideInformation:
        """Summarise the words, given the first bits of each."""
        llrs, tables, stride = self._llrs, self._tables, len(self._rows) * self._count
        signs = None
        if any(map(len, plain)):
            known = np.zeros(len(llrs), np.int8)
            for place, bits in enumerate(plain):
                known[place * stride :][: len(bits)] = 1 - 2 * bits.astype(np.int8)
            signs, llrs = upload(known, llrs.device), llrs.clone()
            tables = [_given(each, signs[self._numbers(each)]) for each in tables]
        numbers = [self._numbers(each) for each in tables]
        for each, own in zip(tables, numbers, strict=True):
            both = table(llrs.device, torch.float32, _patterns, len(own)) @ each.tables
            llrs.index_copy_(0, own.flatten(), _as_llrs(*both.chunk(2)).flatten())
        if signs is not None:
            llrs = torch.where(signs == 0, llrs, signs.short() * KNOWN)
        llrs[-1:].fill_(KNOWN)
        sizes, by_size = llrs.abs(), table(llrs.device, torch.int64, _entropies)
        counts = _counted(sizes[:-1].view(-1, self._count)).view(len(self._planes), len(self._rows), -1)
        planes = (counts * by_size).sum(2)
        entropy = functional.pad(planes.sum(1), (0, 1))
        for each, own in zip(tables, numbers, strict=True):
            joint = torch.special.entr(each.tables).sum(0).mul_(ENTROPY_UNIT / np.log(2)).long()
            entropy.index_add_(0, each.words, joint - by_size[sizes[own].int()].sum(0))
        spans = [slice(n * stride, n * stride + own * self._count) for n, own in enumerate(self._planes)]
        words = torch.arange(len(spans) + 1, device=llrs.device)
        nodes = [Nodes(n.members, n.tables, torch.searchsorted(n.words, words).unfold(0, 2, 1)) for n in tables]
        statistics = torch.cat([counts.sum(1)[:, :KNOWN], entropy[:-1, None].clamp(min=0), planes], 1)
        return SideInformation(llrs[:-1], spans, tuple(nodes), statistics)

    def symbols(self, bits: Tensor) -> Tensor:
        """Read the symbols [words, n] from bits that lie as the side information's LLRs do."""
        return to_symbols(bits.view(len(self._planes), -1, self._count), self._halves)

    def information(self, symbols: Tensor) -> Tensor:
        """Count each symbol's bits in a perfect code, [words, n]."""
        own = _taken(flat := symbols.flatten(), places := _among(flat != self.medians))
        lower, upper = self._model.take(places).below(torch.stack([own, own + 1]))
        probability = upper - lower
        if isinstance(places, Tensor):
            probability = (1 - self._surprise).index_copy_(0, places, probability)
        return probability.clamp_(min=LEAST_PROBABILITY).log2_().neg_().view_as(symbols)

    def _numbers(self, nodes: _Tables) -> Tensor:
        """Find the members among the LLRs of all words, whose last stands for the spare ones."""
        first = nodes.words * (len(self._rows) * self._count)
        return (nodes.members + first).masked_fill_(nodes.members == SPARE, len(self._llrs) - 1)

    def _tabulated(self, symbols: _Symbols, places: Tensor | slice, flips: Tensor, bits: int | None) -> list[_Tables]:
        uncertain = (_taken(self._surprise, places) > _TABLE_FROM) & (symbols.halves > 1)
        is_wide = flips[min(_WIDTHS[0], len(flips)) - 1] > _MISSED_BY_NARROW
        kinds, found = torch.stack([uncertain & ~is_wide, uncertain & is_wide]), []
        if _on_host(kinds):
            chosen = [each.nonzero()[:, 0] for each in kinds]
        else:
            sums, possible = kinds.cumsum(1), (len(flips) > 1, len(flips) > _WIDTHS[0])
            bounds = [(each * (bits or 0) + _FEW_TABLES * len(self._planes)) for each in _TABLES_PER_BIT]
            sizes = sums[:, -1].tolist() if bits is None else np.minimum(bounds, kinds.shape[1]) * possible
            ranks = torch.arange(1, int(max(sizes)) + 1, device=sums.device)
            chosen = [torch.searchsorted(own, ranks[:size]) for own, size in zip(sums, sizes, strict=True)]
        for width, own in zip((min(each, len(flips)) for each in _WIDTHS), chosen, strict=True):
            positions = places.index_select(0, own) if isinstance(places, Tensor) else own
            if not len(own):
                found.append(_Tables(own, own.int().expand(width, 0), flips.new_empty(2**width, 0)))
                continue
            words, own = positions // self._count, own.clamp(max=kinds.shape[1] - 1)
            parts = [own[part] for part in _in_parts(own, 2**width)]
            windows = [_windows(symbols.take(part), flips.index_select(1, part), width) for part in parts]
            planes, tables = (_joined(each) for each in zip(*windows, strict=True))
            members = (planes * self._count + positions % self._count).int()
            found.append(
                _Tables(words, members.masked_fill_((planes < 0) | (words == len(self._planes)), SPARE), tables)
            )
        return found


def to_symbols(bits: Tensor, halves: Tensor | int) -> Tensor:
    """Invert the Gray code: bits [..., planes, n] to symbols [..., n] from -half to half - 1. Higher planes are 0."""
    planes = bits.shape[-2]
    weights = 1 << torch.arange(planes, device=bits.device).to(_type_for(planes))[:, None]
    level = (bits * weights).sum(-2, dtype=weights.dtype)
    for step in range((planes - 1).bit_length()):
        level ^= level >> 2**step
    return (level ^ halves) - halves


def medians_of(model: SymbolModel, planes: int, count: int, device: torch.device) -> Tensor:
    return _medians(model, torch.full((count,), 2 ** (planes - 1), dtype=_type_for(planes), device=device), planes)[0]


def _type_for(planes: int) -> torch.dtype:
    return torch.int16 if planes < 14 else torch.int64


def _on_host(values: Tensor) -> bool:
    return values.device.type == "cpu"


def _in_parts(symbols: Tensor, rows: int) -> list[slice]:
    at_once = _AT_ONCE[_on_host(symbols)] // rows
    return [slice(first, first + at_once) for first in range(0, max(1, len(symbols)), at_once)]


def _among(mask: Tensor) -> Tensor | slice:
    """List the symbols to compute: on a CPU those that are marked."""
    return mask.nonzero()[:, 0] if _on_host(mask) else slice(None)


def _taken(values: Tensor, places: Tensor | slice) -> Tensor:
    return values[places] if isinstance(places, slice) else values.index_select(0, places)


def _placed(values: Tensor, places: Tensor | slice, count: int, others: int) -> Tensor:
    """Invert `_taken` along the last dimension."""
    if isinstance(places, slice):
        return values
    return values.new_full((*values.shape[:-1], count), others).index_copy_(-1, places, values)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([*parts], 1)


def _medians(model: SymbolModel, halves: Tensor, planes: int) -> tuple[Tensor, Tensor]:
    """Most symbols of a sparse word have the median 0. The others find theirs by bisection.

    Returns them, and the chance that each symbol is another value.
    """
    places: Tensor | slice = slice(None)
    if _on_host(halves):
        parts, edges = _in_parts(halves, 2), torch.arange(2, device=halves.device).to(halves)[:, None]
        lower, upper = _joined(parallel.each(lambda part: model.take(part).below(edges), parts))
        surprise, places = lower + (1 - upper), _among((lower > 0.5) | (upper < 0.5))
    own, ends, at_once = model.take(places), _taken(halves, places), _BITS_PER_STEP[_on_host(halves)]
    found = -ends
    for low in reversed(range(0, planes, at_once)):
        steps = torch.arange(1 << low, 1 << min(low + at_once, planes), 1 << low, device=ends.device).to(ends.dtype)
        tried = found + steps[:, None]
        found = found.add(((own.below(tried) <= 0.5) & (tried < ends)).sum(0, dtype=ends.dtype), alpha=1 << low)
    lower, upper = own.below(torch.stack([found, found + 1]))
    missed = lower + (1 - upper)
    surprise = missed if isinstance(places, slice) else surprise.index_copy_(0, places, missed)
    return _placed(found, places, len(halves), 0), surprise.clamp_(0, 1)


def _window_start(centres: Tensor, halves: Tensor) -> Tensor:
    """Find the last flip at or below each centre, of the bit whose windows have twice so many values."""
    return (centres + halves & -2 * halves) - halves


def _flips(symbols: _Symbols, planes: int) -> Tensor:
    """Estimate for each bit the chance that it differs from the median's, by its two nearest flips: [planes, n].

    The last row is for the sign. A row beyond a word's other planes is 0.
    """
    centres, halves = symbols.centres, symbols.halves
    sizes = 1 << torch.arange(planes - 1, device=centres.device).to(centres.dtype)[:, None]
    ends = (starts := _window_start(centres, sizes)).add(sizes, alpha=2)
    found = symbols.model.below(functional.pad(torch.cat([starts, ends]), (0, 0, 0, 1)))
    lower, upper, negative = found.split([planes - 1, planes - 1, 1])
    beyond = (lower * (starts > -halves)).addcmul_(1 - upper, ends < halves)
    return torch.cat([beyond, torch.where(centres < 0, 1 - negative, negative)]).clamp_(0, 0.5)


def _windows(symbols: _Symbols, flips: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Choose each symbol's window. Returns the planes of its bits [width, n], or -1, and its table [2**width, n]."""
    device, centres, halves = flips.device, symbols.centres.long(), symbols.halves.long()
    shift = (flips[width - 1 :] < _MISSED).byte().argmax(0)  # the planes below the table's
    size = 2 ** (width - 1) << shift
    middle = (start := _window_start(centres, size)) + size
    edges = start + (torch.arange(2**width + 1, device=device)[:, None] << shift)
    cells = symbols.model.below(edges.clamp_(-halves, halves)).diff(dim=0).clamp_(min=0)
    cells += flips[width - 1 :].gather(0, shift[None]).mul_(2.0**-width).add_(_LEAST_ENTRY)
    rows = (cells / cells.sum(0)).index_select(0, table(device, torch.int64, _cells, width))
    highest = (either := middle | halves) & -either  # the bit that flips in the middle, as a power of two
    level = middle & 2 * halves - 1
    tables = torch.where((level ^ level >> 1) & highest > 0, rows, rows.roll(2 ** (width - 1), 0))
    lower = shift + torch.arange(width - 1, device=device)[:, None]
    return torch.cat([lower.masked_fill_(1 << lower >= halves, -1), torch.frexp(highest.float())[1][None] - 1]), tables


def _cells(width: int) -> np.ndarray:
    """List a window's cells by their lower bits, first those of its lower half."""
    level = np.arange(2**width) ^ 2 ** (width - 1)
    return np.argsort((level ^ level >> 1) % 2 ** (width - 1) + (np.arange(2**width) & 2 ** (width - 1)))


def _patterns(width: int) -> np.ndarray:
    """Mark the rows in which each member is 0, and then those in which it is 1: [2 width, 2**width]."""
    ones = np.arange(2**width) >> np.arange(width)[:, None] & 1
    return np.concatenate([1 - ones, ones])


def _entropies() -> np.ndarray:
    return np.rint(np.append(entropy_of(np.arange(KNOWN)), 0) * ENTROPY_UNIT).astype(np.int64)


def _given(nodes: _Tables, signs: Tensor) -> _Tables:
    """Rule out the rows that contradict a member's sign, where that is not 0."""
    wrong = table(signs.device, torch.float32, _patterns, len(signs)).T @ torch.cat([signs < 0, signs > 0]).float()
    tables = nodes.tables * (wrong == 0)
    return _Tables(nodes.words, nodes.members, (tables / tables.sum(0)).clamp_(min=_LEAST_ENTRY))


def _counted(sizes: Tensor) -> Tensor:
    """Count the LLRs of each size in each row."""
    if _on_host(sizes):
        return torch.stack([torch.bincount(each, minlength=KNOWN + 1) for each in sizes])
    counts = sizes.new_zeros(len(sizes), KNOWN + 1, dtype=torch.int64)
    return counts.scatter_add_(1, sizes.long(), counts.new_ones(()).expand_as(sizes))


def _as_llrs(zero: Tensor, one: Tensor) -> Tensor:
    return (zero / one).log_().mul_(LLR_UNIT).clamp_(-STRONGEST, STRONGEST).round_().short()
