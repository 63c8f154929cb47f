"""The host's side of the kernel: its memory, its tables, and one launch for a round of tries."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import astuple
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.devices import upload
from dmvc_torch.ldpc.feedback import Reply
from dmvc_torch.ldpc.gpu import layout
from dmvc_torch.ldpc.rateless import propagation
from dmvc_torch.ldpc.rateless.code import (
    CHECK_EDGE,
    KINDS,
    Encoder,
    degrees_of,
    edges_of,
    hashed,
    shift_for,
    syndrome_of,
    word_check,
)
from dmvc_torch.ldpc.rateless.plan import Effort, Planner, Try
from dmvc_torch.ldpc.rateless.requests import choose_code
from dmvc_torch.ldpc.rateless.side import Nodes, SideInformation
from dmvc_torch.ldpc.rateless.stepwise import Stepwise
from dmvc_torch.ldpc.rateless.units import ENTROPY_UNIT, KNOWN, entropy_of
from dmvc_torch.transform.constants import table

SIZES = {"BLOCK": 2048, "NARROW_BLOCK": 512, "WIDE_BLOCK": 64}  # edges or bits, and nodes of both kinds
OPTIONS = {"num_warps": 16, "num_stages": 1, "enable_fp_fusion": False}  # fusing would round a node otherwise
_SPARE_EDGES = (1.1, 16 * KINDS)  # a share and a number more than a word's mean. Set bits that are woken count twice


class Fused:
    """An `Engine` with one program for each word. Nothing here waits for the device."""

    def __init__(self, side: SideInformation) -> None:
        self._side, self._edges, llrs, count = side, dict[int, tuple[int, int]](), side.llrs, len(side.spans)
        self.bits, self.outcomes = llrs < 0, llrs.new_zeros(count, 3, dtype=torch.int64)
        self._state = llrs.new_zeros(count, layout.STATE, dtype=torch.int32)
        self._ranges = torch.cat([each.ranges for each in side.nodes], 1)
        self._by_bit = [llrs.new_empty(len(llrs) * n, dtype=dtype) for dtype, n in layout.BY_BIT.values()]

    def attempt(self, tries: Sequence[Try], plans: Tensor) -> None:
        """The first call must have all words that are ever tried."""
        side, device = self._side, self.bits.device
        if not self._edges:
            self._allocate(tries)
        lines = [syndrome_of(sent) for each in tries for sent in (each.reply.parity, each.reply.guards) if len(sent)]
        firsts = accumulate((len(each.reply.parity) + len(each.reply.guards) for each in tries), initial=0)
        rows = np.array([self._row(each, first) for each, first in zip(tries, firsts, strict=False)], np.int64)
        syndromes = upload(np.concatenate([*lines, np.zeros(1, np.uint8)]), device)
        self.launch(
            len(tries),
            upload(rows, device),
            plans if plans.device == device else upload(plans.numpy(), device),
            table(device, torch.int32, layout.tables),
            side.llrs,
            self.bits.view(torch.uint8),
            self.outcomes,
            self._state,
            self._ranges,
            *(each.contiguous() for own in side.nodes for each in (own.members, own.tables)),
            *self._by_bit,
            *self._by_edge,
            syndromes,
            *(syndromes.new_empty(len(syndromes), dtype=torch.int32) for _ in range(2)),
            len(tries[0].efforts),
            *(size for each in side.nodes for size in each.members.shape),
        )

    def launch(self, programs: int, *arguments: Any) -> None:
        from dmvc_torch.ldpc.gpu.kernel import decode

        with torch.cuda.device(self.bits.device) if self.bits.is_cuda else nullcontext():
            decode[programs,](*arguments, **SIZES, **OPTIONS)

    def _allocate(self, tries: Sequence[Try]) -> None:
        """Reserve edges for all bits. How many take part is known only on the device."""
        total = 0
        for each in tries:
            span, mean = self._side.spans[each.word], edges_of(degrees_of(each.reply.family)).mean()
            count = int((span.stop - span.start) * mean * _SPARE_EDGES[0]) + _SPARE_EDGES[1]
            self._edges[each.word], total = (total, count), total + count
        self._by_edge = [self.bits.new_empty(total, dtype=dtype) for dtype in layout.BY_EDGE.values()]

    def _row(self, tried: Try, first_check: int) -> list[int]:
        span, reply = self._side.spans[tried.word], tried.reply
        row = layout.Row(
            tried.word,
            span.start,
            span.stop - span.start,
            *self._edges[tried.word],
            first_check,
            len(reply.parity),
            len(reply.guards),
            shift_for(len(reply.parity)),
            shift_for(len(reply.guards)),
            reply.family,
            reply.crc,
            2**tried.crc_bits - 1,
            tried.restart,
            tried.guess,
        )
        return [*row, *(field for each in tried.efforts for field in astuple(each))]


def agrees_with_the_reference(device: torch.device) -> bool:
    """Decode a small word with the kernel, and with tensor code on the host."""
    outcomes = []
    for engine, place in ((Fused, device), (lambda side: Stepwise(side, propagation), torch.device("cpu"))):
        side, tried = _sample(place)
        (own := engine(side)).attempt([tried], Planner(side.on_host, 1.1)([tried]))
        outcomes.append((own.outcomes.tolist(), own.bits.tolist()))
    return outcomes[0] == outcomes[1]


def _sample(device: torch.device, length: int = 6000) -> tuple[SideInformation, Try]:
    """Make a word of many sure bits and some doubtful ones, of which the first are in nodes."""
    random = hashed(np.arange(length), CHECK_EDGE - 1)
    sizes = np.where(np.arange(length) % 3, 800, 100 + random % 200)
    llrs = np.where(random >> 8 & 7, sizes, -sizes).astype(np.int16)
    ones = np.flatnonzero((llrs < 0) ^ ((random >> 12) / 2**20 < 1 / (1 + np.exp(sizes / 64))))
    counts, nodes = np.bincount(sizes, minlength=KNOWN), []
    entropy = counts @ entropy_of(np.arange(KNOWN))
    for width, first in ((3, 0), (6, 300)):
        members = first + 3 * np.arange(width * 20, dtype=np.int32).reshape(width, -1)
        set_bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
        tables = np.exp(-set_bits @ llrs[members] / 64).astype(np.float32)
        parts = members, tables / tables.sum(0), np.array([[0, 20]])
        nodes.append(Nodes(*(upload(each, device) for each in parts)))
    statistics = upload(np.append(counts, int(entropy * ENTROPY_UNIT))[None], device)
    side = SideInformation(upload(llrs, device), [slice(0, length)], tuple(nodes), statistics)
    encoder = Encoder(code := choose_code(side.summary(0), False), ones)
    reply = Reply(
        word_check(ones), encoder.parity(0, 0, int(1.2 * entropy)), np.zeros(0, np.uint8), encoder.parity(1, 0, 8), code
    )
    return side, Try(0, reply, 32, (Effort(4, 3, wakings=1),))
