"""The decoder of a batch of words. It plans their tries, and hands them to the engine that suits their device."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.devices import upload
from dmvc_torch.ldpc import gpu
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.gpu.engine import Fused
from dmvc_torch.ldpc.rateless import propagation
from dmvc_torch.ldpc.rateless.plan import Planner, Try
from dmvc_torch.ldpc.rateless.side import SideInformation
from dmvc_torch.ldpc.rateless.stepwise import Stepwise


class Engine(Protocol):
    """All engines give the same bits and outcomes, whatever the batch."""

    bits: Tensor  # bool, as `SideInformation.llrs`: of each word's last success or guess, and else of its LLRs
    outcomes: Tensor  # int64 [words, 3]: 1 if its last try has verified it; its expected errors; `Plan.errors`

    def attempt(self, tries: Sequence[Try], plans: Tensor) -> None:
        """Make at most one try for each word. A plan of zeros is skipped."""


@dataclass(frozen=True)
class Outcome:
    verified: bool  # by the syndrome and the word's check
    errors_left: float  # expected, as a share of those before any parity


class Decoder:
    """limited_from: see `Planner`."""

    def __init__(self, side: SideInformation, limited_from: float) -> None:
        self.engine, self._side, self._limited_from = engine_for(side), side, limited_from

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._side.on_host, self._limited_from)

    def attempt(self, tries: Sequence[Try]) -> list[Outcome]:
        """Make the tries, and wait for the device once."""
        self.engine.attempt(tries, self._planner(tries))
        rows = self.engine.outcomes.tolist()
        return [Outcome(bool(rows[n.word][0]), rows[n.word][1] / rows[n.word][2]) for n in tries]

    def attempt_blindly(self, tries: Sequence[Try], alive: Tensor) -> None:
        """Make the tries, and do not look how they went.

        alive: bool [streams], whose words are in turn. One that fails is marked there, and costs no further work.
        """
        words = upload(np.array([each.word % len(alive) for each in tries]), alive.device)
        self.engine.attempt(tries, Planner(self._side.statistics, self._limited_from)(tries) * alive[words, None, None])
        verified, _, tried = self.engine.outcomes.view(-1, len(alive), 3).unbind(2)
        alive &= (verified >= tried.sign()).all(0)


def engine_for(side: SideInformation) -> Engine:
    if runs_by_itself(side.llrs.device):
        return Fused(side)
    if not runs_compiled(side.llrs):
        return Stepwise(side, propagation)
    from dmvc_torch.ldpc.compiled import rateless

    return Stepwise(side, rateless)


def runs_by_itself(device: torch.device) -> bool:
    """Tell whether a try needs nothing of the host, so that a replay gains by not looking at it."""
    return gpu.is_available(device)
