"""From a model of integer symbols to side information for the bits of their word.

Bit j of a Gray code flips at the odd multiples of 2**j. So between two of its flips lies a *window* of 2**(j + 1)
values, in which the j lower bits and one higher bit take all their patterns. An uncertain symbol gets a table for a
window that holds nearly all of its probability. All other bits count as independent.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.ldpc.rateless.graph import LANES, Nodes, SideInformation, entropy_of
from dmvc_torch.ldpc.rateless.units import KNOWN, LLR_UNIT, STRONGEST

LEAST_PROBABILITY = 1e-7  # what a cdf in float32 can tell from 0
_SURE_BELOW, _TABLE_FROM = 1e-5, 0.04  # the chance that a symbol is not its median
_NARROW, _WIDE = 3, 6  # bits of a table. A wider window is tabulated in cells of several values
_MISSED_BY_NARROW, _MISSED = 0.001, 0.005  # the most probability outside a window
_LEAST_ENTRY = 2.0**-24  # so that no product of a symbol node leaves the range of float32
_AT_ONCE = 2**23  # probabilities


class SymbolModel(Protocol):
    """The decoder's probabilities for n integer symbols."""

    def take(self, places: Tensor | slice) -> Self:
        """Keep some of the symbols."""

    def below(self, values: Tensor) -> Tensor:
        """Return P(symbol < value), [k, n], for whole numbers [k, n] or [k, 1]."""


@dataclass(frozen=True)
class Prediction:
    """A model's word, before any parity."""

    model: SymbolModel
    planes: int
    medians: Tensor  # [n]
    surprise: Tensor  # [n]: the chance that a symbol is another value
    side: SideInformation

    @classmethod
    def of(cls, model: SymbolModel, planes: int, device: torch.device) -> "Prediction":
        medians, surprise = medians_of(model, planes, device)
        llrs = _signs(medians, planes).mul_(STRONGEST)
        places = (surprise > _SURE_BELOW).nonzero()[:, 0]
        own, centres = model.take(places), medians[places]
        flips = _flips(own, centres, planes)
        llrs[:, places] = _signs(centres, planes) * _as_llrs(1 - flips, flips)
        uncertain, nodes = (surprise[places] > _TABLE_FROM) & (planes > 1), []
        wide = flips[_NARROW - 1] > _MISSED_BY_NARROW if planes > _NARROW else torch.zeros_like(uncertain)
        for width, kind in ((_NARROW, ~wide), (_WIDE, wide)):
            chosen = (uncertain & kind).nonzero()[:, 0]
            members, tables = _windows(own.take(chosen), centres[chosen], flips[:, chosen], min(width, planes))
            nodes.append(_in_blocks(members * len(medians) + places[chosen], tables, llrs.numel()))
        return cls(model, planes, medians, surprise, _summarised(functional.pad(llrs.flatten(), (0, 1)), nodes))

    def given(self, plain: Tensor) -> SideInformation:
        """Take the word's first bits as known."""
        signs, nodes = torch.zeros_like(self.side.llrs), []
        signs[: len(plain)] = 1 - 2 * plain.short()
        for each in self.side.nodes:
            known = signs[each.members].float()
            tables = each.tables * ((1 - 2 * _patterns(each)) @ known == known.abs().sum(1, keepdim=True))
            nodes.append(Nodes(each.members, (tables / tables.sum(1, keepdim=True)).clamp_(min=_LEAST_ENTRY)))
        return _summarised(self.side.llrs.clone(), nodes, signs[: len(plain)] * KNOWN)

    def information(self, symbols: Tensor) -> Tensor:
        """Count each symbol's bits in a perfect code, [n]."""
        places, probability = (symbols != self.medians).nonzero()[:, 0], 1 - self.surprise
        lower, upper = self.model.take(places).below(torch.stack([symbols[places], symbols[places] + 1]))
        return probability.index_copy_(0, places, upper - lower).clamp_(min=LEAST_PROBABILITY).log2_().neg_()


def to_symbols(bits: Tensor, planes: int) -> Tensor:
    """Invert the Gray code: a word's bits to its symbols [n], int16 where that holds them and else int64."""
    rows = bits.view(planes, -1)
    level, symbols = rows[-1], -rows[-1].to(_type_for(planes))
    for plane in reversed(range(planes - 1)):
        level = level ^ rows[plane]
        symbols = 2 * symbols + level
    return symbols


def _type_for(planes: int) -> torch.dtype:
    return torch.int16 if planes < 14 else torch.int64


def medians_of(model: SymbolModel, planes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Most symbols of a sparse word have the median 0. The others find theirs by bisection.

    Returns them, and the chance that each symbol is another value.
    """
    lower, upper = model.below(torch.arange(2, dtype=_type_for(planes), device=device)[:, None])
    surprise, places = lower + (1 - upper), ((lower > 0.5) | (upper < 0.5)).nonzero()[:, 0]
    own, found = model.take(places), torch.full_like(places, -(2 ** (planes - 1)), dtype=_type_for(planes))[None]
    for plane in reversed(range(planes)):
        found = torch.where(own.below(found + 2**plane) <= 0.5, found + 2**plane, found)
    lower, upper = own.below(torch.cat([found, found + 1]))
    medians = found.new_zeros(len(surprise)).index_copy_(0, places, found[0])
    return medians, surprise.index_copy_(0, places, lower + (1 - upper)).clamp_(0, 1)


def _signs(symbols: Tensor, planes: int) -> Tensor:
    """1 for each bit that is 0, and -1 for each that is set: int16 [planes, n]."""
    level = symbols & 2**planes - 1
    shifts = torch.arange(planes, dtype=symbols.dtype, device=symbols.device)[:, None]
    return (1 - 2 * ((level ^ level >> 1) >> shifts & 1)).short()


def _window_start(centres: Tensor, level: Tensor | int) -> Tensor:
    """Find the last flip of a bit at or below each centre."""
    return (centres + (1 << level) >> level + 1 << level + 1) - (1 << level)


def _within(model: SymbolModel, edges: Tensor, planes: int) -> Tensor:
    """Evaluate the cdf, given that the symbols lie in the range of their planes."""
    half = 2 ** (planes - 1)
    return model.below(edges.clamp(-half, half))


def _flips(model: SymbolModel, centres: Tensor, planes: int) -> Tensor:
    """Estimate for each bit the chance that it differs from the median's, by its two nearest flips: [planes, n]."""
    half, found = 2 ** (planes - 1), []
    for plane in range(planes - 1):
        start = _window_start(centres, plane)
        edges = torch.stack([start, start + 2 ** (plane + 1)])
        lower, upper = model.below(edges)
        found.append(lower * (edges[0] > -half) + (1 - upper) * (edges[1] < half))
    negative = model.below(centres.new_zeros(1, 1))[0]
    return torch.stack([*found, torch.where(centres < 0, 1 - negative, negative)]).clamp_(0, 0.5)


def _windows(model: SymbolModel, centres: Tensor, flips: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Choose each symbol's window. Returns the planes of its bits [width, n], and its table [2**width, n]."""
    planes, device, centres = len(flips), centres.device, centres.long()
    holds = torch.cat([flips[width - 1 : -1] < _MISSED, torch.ones_like(flips[:1], dtype=torch.bool)])
    shift = holds.byte().argmax(0)  # the planes below the table's
    level = shift + width - 1
    start = torch.where(level < planes - 1, _window_start(centres, level), -(2 ** (planes - 1)))
    middle = start + (1 << level) | 2 ** (planes - 1)
    highest = ((middle & -middle).float().log2() + 0.5).long()
    members = torch.cat([shift + torch.arange(width - 1, device=device)[:, None], highest[None]])
    cells, tables = torch.arange(2**width + 1, device=device)[:, None], []
    for part in torch.arange(len(centres), device=device).split(_AT_ONCE >> width):
        edges = start[part] + (cells << shift[part])
        table = _within(model.take(part), edges, planes).diff(dim=0).clamp_(min=0)
        table += flips[level[part], part] * (level[part] < planes - 1) / 2**width + _LEAST_ENTRY
        gray = edges[:-1] & 2**planes - 1
        gray ^= gray >> 1
        rows = gray >> shift[part] & 2 ** (width - 1) - 1 | (gray >> highest[part] & 1) << width - 1
        tables.append(torch.empty_like(table).scatter_(0, rows, table / table.sum(0)))
    return members, torch.cat(tables, 1)


def _in_blocks(members: Tensor, tables: Tensor, spare: int) -> Nodes:
    missing = -members.shape[1] % LANES
    members = functional.pad(members.int(), (0, missing), value=spare)
    tables = functional.pad(tables.float(), (0, missing), value=_LEAST_ENTRY)
    return Nodes(
        *(
            each.view(len(each), each.shape[1] // LANES, LANES).transpose(0, 1).contiguous()
            for each in (members, tables)
        )
    )


def _patterns(nodes: Nodes) -> Tensor:
    """The bits of each row's number, [2**width, width]."""
    rows, members = (torch.arange(each.shape[1], device=each.device) for each in (nodes.tables, nodes.members))
    return (rows[:, None] >> members & 1).float()


def _summarised(llrs: Tensor, nodes: list[Nodes], known: Tensor | None = None) -> SideInformation:
    """Take the members' LLRs from their tables, and sum the entropy."""
    entropy = llrs.new_zeros((), dtype=torch.float32)
    for each in nodes:
        patterns, members = _patterns(each).T, each.members.flatten().long()
        llrs.index_copy_(0, members, _as_llrs((1 - patterns) @ each.tables, patterns @ each.tables).flatten())
        entropy -= ((each.tables * each.tables.log2()).sum(1) * (each.members[:, 0] < len(llrs) - 1)).sum()
    llrs[-1] = KNOWN
    if known is not None:
        llrs[: len(known)] = known
    counts = torch.bincount(llrs.abs(), minlength=KNOWN + 1)[:KNOWN]
    entropy += counts.float() @ entropy_of(torch.arange(KNOWN, device=llrs.device))
    entropy -= sum(entropy_of(llrs[each.members]).sum() for each in nodes)
    return SideInformation(llrs, tuple(nodes), counts.cpu().numpy(), max(float(entropy), 0.0))


def _as_llrs(zero: Tensor, one: Tensor) -> Tensor:
    return (zero / one).log_().mul_(LLR_UNIT).clamp_(-STRONGEST, STRONGEST).round_().short()
