"""A word while the host takes it through its steps: the edges of its uncertain bits, and their messages."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.code import syndrome_of
from dmvc_torch.ldpc.rateless.plan import Plan
from dmvc_torch.ldpc.rateless.units import MOST_PHI, SIGN

LANES = 16  # symbols in a block of tables


@dataclass(frozen=True)
class Blocks:
    """One word's `Nodes` of one width, as vector instructions take them. A spare member is the bit after its last."""

    members: Tensor  # int32 [blocks, width, LANES]
    tables: Tensor  # float32 [blocks, 2**width, LANES]


@dataclass(frozen=True)
class Rate:
    """The checks that a prefix of the parity gives: first the ordinary ones, and then the guards."""

    ordinary: int
    guards: int
    sums: Tensor  # int32 [checks], before any edge: the syndrome as the sign, and the noise of the idle bits

    @classmethod
    def of(cls, lines: tuple[Bits, Bits], noise: tuple[int, int], device: torch.device) -> "Rate":
        """Take the parity of both lines, and the phi of all idle edges on each."""
        sums = [
            syndrome_of(sent) * np.int32(SIGN) + min(own // len(sent), MOST_PHI)
            for sent, own in zip(lines, noise, strict=True)
        ]
        return cls(len(sums[0]), len(sums[1]), torch.from_numpy(np.concatenate(sums)).to(device))


@dataclass(frozen=True)
class Patience:
    """How long to go on with one graph. See `Effort`."""

    schedule: tuple[int, ...]  # of a round: layers, and `SYMBOLS`
    progress: int
    strikes: int
    near: int  # expected errors, in `units`. Only below these is the syndrome checked
    lowest: int  # so far, against which progress is measured
    rounds: int


@dataclass(frozen=True)
class Progress:
    errors: int  # expected, in `units`
    failing: int  # checks
    rounds: int


@dataclass
class Graph:
    """The bits that have edges, in layers. All bits of a layer hear from the checks at once.

    A picture's word has tens of times more bits than information. So only the *busy* layers are in every iteration,
    the *quiet* ones take turns, and *idle* bits have no edges: they are noise on the checks, until some are woken.
    """

    llrs: Tensor  # int16 [bits]
    nodes: tuple[Blocks, ...]
    plan: Plan
    bits: Tensor  # int32 [n], in the order of their layers
    layers: tuple[int, ...]  # where each begins in `bits`, and the end
    starts: Tensor  # int32 [n + 1]: where each bit's edges begin
    places: Tensor  # int32 [edges]
    messages: Tensor  # int32 [edges], to the checks
    priors: Tensor  # int16 [bits + 1], which the symbol nodes renew
    extrinsic: Tensor  # int16 [bits + 1], from the checks
    sums: Tensor  # int32 [checks], after the last attempt


Job = tuple[Graph, Rate, Patience]  # the iterations between two wakings
