"""The request loop: ask for parity until each word has its syndrome and its CRC."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.attempt import Round
from dmvc_torch.ldpc.dialogue import Dialogue, Pace, Word
from dmvc_torch.ldpc.feedback import ParitySource, Reply, Request
from dmvc_torch.ldpc.rounds import Rounds


def recover(
    words: Mapping[int, Word], source: ParitySource, pace: Pace = Pace(), retrace: bool = False
) -> dict[int, Tensor]:
    """Decode words, keyed by their number at the source, into uint8 bits [n]. Open words share each round trip.

    A recording is first decoded at its full count, which is quick; `retrace` skips that for the live decoder's path.
    """
    recovered = {}
    found = recover_each([(source, number, word) for number, word in words.items()], pace, retrace)
    for number, bits in zip(words, found, strict=True):
        if isinstance(bits, DmvcError):
            raise bits
        recovered[number] = bits
    return recovered


@torch.no_grad()
def recover_each(
    words: Sequence[tuple[ParitySource, int, Word]], pace: Pace = Pace(), retrace: bool = False, rescue: bool = True
) -> list[Tensor | DmvcError]:
    """As `recover`, where each word has its source, and fails alone. Without rescue, a recording fails sooner."""
    loop = _Loop([Dialogue(*each, pace) for each in words], retrace, rescue)
    while loop.waiting:
        if not loop.fetch():
            loop.compute()
    return list(loop.outcomes.values())


class _Loop:
    def __init__(self, dialogues: list[Dialogue], retrace: bool, rescue: bool) -> None:
        self._talks = {each: each.ask() if each.source.live else each.replay(retrace, rescue) for each in dialogues}
        self._rounds: dict[object, Rounds] = defaultdict(Rounds)
        self.waiting: dict[Dialogue, Request | Round] = {}
        self.outcomes: dict[Dialogue, Tensor | DmvcError] = dict.fromkeys(dialogues, DmvcError())
        for dialogue in dialogues:
            self._answer(dialogue, None)

    def fetch(self) -> bool:
        """A round trip to each source whose open words all wait for it. Returns whether there was any."""
        busy = {id(dialogue.source) for dialogue, step in self.waiting.items() if isinstance(step, Round)}
        by_source: dict[int, dict[Dialogue, Request]] = defaultdict(dict)
        for dialogue, step in self.waiting.items():
            if isinstance(step, Request) and id(dialogue.source) not in busy:
                by_source[id(dialogue.source)][dialogue] = step
        trips = list(by_source.values())
        if sum(getattr(next(iter(trip)).source, "remote", False) for trip in trips) > 1:
            with ThreadPoolExecutor(len(trips)) as threads:  # so that their delays do not add up
                answers = list(threads.map(_round_trip, trips))
        else:
            answers = list(map(_round_trip, trips))
        for trip, replies in zip(trips, answers, strict=True):
            for dialogue, reply in zip(trip, replies, strict=True):
                self._answer(dialogue, reply)
        return bool(trips)

    def compute(self) -> None:
        """The next round of all words that can share it with the first."""
        ready = {dialogue: step for dialogue, step in self.waiting.items() if isinstance(step, Round)}
        leader, first = next(iter(ready.items()))
        alike = [dialogue for dialogue in self.waiting if _kind(dialogue) == _kind(leader)]
        rounds = {d: ready[d] for d in alike if d in ready and ready[d].effort.damping == first.effort.damping}
        resting = [dialogue.attempt for dialogue in alike if dialogue not in rounds]
        answers = self._rounds[_kind(leader)].compute(list(rounds.values()), resting)
        for dialogue, bits in zip(rounds, answers, strict=True):
            self._answer(dialogue, bits)

    def _answer(self, dialogue: Dialogue, answer: object) -> None:
        try:
            if isinstance(answer, DmvcError):
                raise answer
            self.waiting[dialogue] = self._talks[dialogue].send(answer)
            return
        except StopIteration as end:
            self.outcomes[dialogue] = torch.tensor(end.value, device="cpu").to(dialogue.attempt.llr.device)
        except DmvcError as error:
            self.outcomes[dialogue] = error.with_traceback(None)  # whose frames would keep the batch in memory
        self.waiting.pop(dialogue, None)


def _round_trip(requests: dict[Dialogue, Request]) -> Sequence[Reply | DmvcError]:
    try:
        return next(iter(requests)).source.fetch(list(requests.values()))
    except DmvcError as error:
        return [error] * len(requests)


def _kind(dialogue: Dialogue) -> object:
    return dialogue.attempt.llr.device, dialogue.attempt.llr.dtype
