"""The rounds of many words as one batch. Each word takes the path that it would take alone."""

from collections.abc import Sequence

import numpy as np
import torch

from dmvc_torch.ldpc.attempt import Attempt, Round, exchange
from dmvc_torch.ldpc.feedback import Bits
from dmvc_torch.ldpc.focus import Focus, Member, Rate, error_probability
from dmvc_torch.ldpc.graph import join

_LEAST_FILLED = 0.75  # of the batch's bits; below that, packing it anew costs less than carrying the finished words


class Rounds:
    """For words on one device, in one dtype."""

    _focus: Focus

    def __init__(self) -> None:
        self._attempts: dict[Member, Attempt] = {}  # the latest of each word in the focus, in its order
        self._rates: list[Rate | None] = []  # that the focus has

    def compute(self, rounds: Sequence[Round], resting: Sequence[Attempt]) -> list[Bits | None]:
        """The rounds have one damping. resting: the other open words, which keep their place in the batch."""
        self._pack([*(each.attempt for each in rounds), *resting])
        focus, attempts = self._focus, list(self._attempts.values())
        by_member = {each.attempt.member: each for each in rounds}
        placed = [by_member.get(member) for member in focus.members]
        rates = [None if each is None else each.rate for each in placed]
        same_words = [rate is None for rate in rates] == [rate is None for rate in self._rates]
        if not same_words or any(each.attempt.changed for each in rounds):
            sure = [None if each is None else each.attempt.sure for each in placed]
            focus.renew(join([each.llr for each in attempts]), join([each.belief for each in attempts]), sure)
        if not same_words or any(new is not old for new, old in zip(rates, self._rates, strict=True)):
            focus.set_rates(rates)
        self._rates = rates
        doubts = focus.iterate([0 if each is None else each.iterations for each in placed], rounds[0].effort.damping)
        news = [
            place
            for place, (each, (doubt, first)) in enumerate(zip(placed, doubts.T.tolist(), strict=True))
            if each is not None and each.attempt.take_iterations(doubt, first, each.effort)
        ]
        words = self._exchange([attempts[place] for place in news], news) if news else {}
        return [words.get(each.attempt) for each in rounds]

    def _pack(self, attempts: Sequence[Attempt]) -> None:
        """Finished words leave the batch, and new ones join it."""
        latest = {attempt.member: attempt for attempt in attempts}
        wanted, packed = (sum(member.length for member in each) for each in (latest, self._attempts))
        if latest.keys() <= self._attempts.keys() and wanted >= _LEAST_FILLED * packed:
            self._attempts.update(latest)
        else:
            self._focus, self._attempts, self._rates = Focus(list(latest)), latest, []

    def _exchange(self, attempts: Sequence[Attempt], places: Sequence[int]) -> dict[Attempt, Bits]:
        """Tell the side information what the checks say, and decide the bits."""
        said = self._focus.split(self._focus.from_checks())
        from_checks, lengths = join([said[place] for place in places]), [len(said[place]) for place in places]
        llr = exchange(attempts, from_checks)
        belief = llr + from_checks
        doubts = torch.stack([each.sum() for each in error_probability(belief).split(lengths)]).tolist()
        for attempt, *own in zip(attempts, llr.split(lengths), belief.split(lengths), doubts, strict=True):
            attempt.take_exchange(*own)
        bits = (belief < 0).cpu().numpy().view(np.uint8)
        return dict(zip(attempts, np.split(bits, np.cumsum(lengths)[:-1]), strict=True))
