"""A word while it is decoded: its side information, the edges of its uncertain bits, and their messages."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.units import LLR_UNIT, MOST_PHI, SIGN

LANES = 16  # symbols in a block of tables
BUSY_LAYERS, QUIET_LAYERS = 6, 4
WOKEN = BUSY_LAYERS + QUIET_LAYERS  # the layer of the bits that were idle at first
FIXED = WOKEN + 1  # that of the set bits which take no part
SYMBOLS = -1  # in a schedule: the update of the symbol nodes


@dataclass(frozen=True)
class Nodes:
    """Symbol nodes of one width. Each holds the joint distribution of some bits, its members."""

    members: Tensor  # int32 [blocks, width, LANES]
    tables: Tensor  # float32 [blocks, 2**width, LANES]: probabilities; member j is bit j of the row's number


@dataclass(frozen=True)
class SideInformation:
    """What is known of a word before any parity."""

    llrs: Tensor  # int16 [bits + 1], in `units`. The last is no bit, and fills up the last block of symbol nodes
    nodes: tuple[Nodes, ...]  # narrow ones, and wide ones
    counts: NDArray[np.int64]  # of the bits that are not known, by the size of their LLR
    entropy: float  # in bits


@dataclass(frozen=True)
class Trust:
    """How the side information becomes priors: it is scaled by a gain, and then held within a limit."""

    gain: int
    limit: int


@dataclass(frozen=True)
class Rate:
    """The checks that a prefix of the parity gives: first the ordinary ones, and then the guards."""

    ordinary: int
    guards: int
    sums: Tensor  # int32 [checks], before any edge: the syndrome as the sign, and the noise of the idle bits

    @classmethod
    def of(cls, lines: tuple[Bits, Bits], noise: tuple[float, float], device: torch.device) -> "Rate":
        """Take the parity of both lines, and the phi of all idle edges on each."""
        sums = [
            _syndrome(sent) * np.int32(SIGN) + min(int(own / len(sent)), MOST_PHI)
            for sent, own in zip(lines, noise, strict=True)
        ]
        return cls(len(sums[0]), len(sums[1]), torch.from_numpy(np.concatenate(sums)).to(device))


@dataclass(frozen=True)
class Patience:
    """How long to go on at one rate. A round that brings no progress is a strike."""

    schedule: tuple[int, ...]  # of a round: layers, and `SYMBOLS`
    progress: int  # in 1024ths of the expected errors
    strikes: int  # in a row
    near: int  # expected errors, in `units`. Only below these is the syndrome checked
    lowest: int  # so far, against which progress is measured
    rounds: int


@dataclass(frozen=True)
class Outcome:
    errors: int  # expected, in `units`
    failing: int  # checks
    rounds: int


@dataclass
class Graph:
    """The bits that have edges, in layers. All bits of a layer hear from the checks at once.

    A picture's word has tens of times more bits than information. So only the *busy* layers are in every iteration,
    the *quiet* ones take turns, and *idle* bits have no edges: they are noise on the checks, until some are woken.
    """

    side: SideInformation
    trust: Trust
    bits: Tensor  # int32 [n], in the order of their layers
    layers: tuple[int, ...]  # where each begins in `bits`, and the end
    starts: Tensor  # int32 [n + 1]: where each bit's edges begin
    places: Tensor  # int32 [edges]
    messages: Tensor  # int32 [edges], to the checks
    priors: Tensor  # int16 [bits + 1], which the symbol nodes renew
    extrinsic: Tensor  # int16 [bits + 1], from the checks
    sums: Tensor  # int32 [checks], after the last attempt


Job = tuple[Graph, Rate, Patience]  # for an engine's `attempt`


def entropy_of(llrs: Tensor) -> Tensor:
    """Return the entropy in bits for each of some LLRs in `units`."""
    size = llrs.abs() / LLR_UNIT
    return (functional.softplus(-size) + size * (-size).sigmoid()) / math.log(2)


def _syndrome(sent: Bits) -> Bits:
    """Undo the accumulation on one line. The edge before node j is the middle of its first ancestor on the left."""
    nodes = np.arange(len(sent), 2 * len(sent) + 1)
    ancestors = nodes // (nodes & -nodes) >> 1
    return (sent[ancestors[:-1]] & (ancestors[:-1] > 0)) ^ sent[ancestors[1:]]
