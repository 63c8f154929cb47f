"""The rounds of many words as one batch. Batching does not change a word's requests or its result."""

from collections.abc import Sequence

import numpy as np
import torch

from dmvc_torch.ldpc.active_graph import ActiveGraph, MergedChecks, WordState, error_probability
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.graph import join
from dmvc_torch.ldpc.word_decoder import Round, WordDecoder, renewed_llrs

_LEAST_FILLED = 0.75  # of the batch's bits; below that, packing it anew costs less than carrying the finished words


class BatchDecoder:
    """Computes rounds for words on one device and in one dtype."""

    _active: ActiveGraph

    def __init__(self) -> None:
        self._decoders: dict[WordState, WordDecoder] = {}  # the latest of each word in the focus, in its order
        self._rates: list[MergedChecks | None] = []  # that the focus has

    def compute(self, rounds: Sequence[Round], resting: Sequence[WordDecoder]) -> list[Bits | None]:
        """Run rounds that have one damping. resting: the other open words, which stay in the batch."""
        self._pack([*(each.decoder for each in rounds), *resting])
        active, decoders = self._active, list(self._decoders.values())
        by_state = {each.decoder.state: each for each in rounds}
        placed = [by_state.get(state) for state in active.states]
        rates = [None if each is None else each.rate for each in placed]
        same_words = [rate is None for rate in rates] == [rate is None for rate in self._rates]
        if not same_words or any(each.decoder.changed for each in rounds):
            active_below = [None if each is None else each.decoder.active_below for each in placed]
            active.renew(join([each.llr for each in decoders]), join([each.belief for each in decoders]), active_below)
        if not same_words or any(new is not old for new, old in zip(rates, self._rates, strict=True)):
            active.set_rates(rates)
        self._rates = rates
        errors_by_word = active.iterate(
            [0 if each is None else each.iterations for each in placed], rounds[0].policy.damping
        )
        informative = [
            place
            for place, (each, (errors, first)) in enumerate(zip(placed, errors_by_word.T.tolist(), strict=True))
            if each is not None and each.decoder.take_iterations(errors, first, each.policy)
        ]
        words = self._exchange([decoders[place] for place in informative], informative) if informative else {}
        return [words.get(each.decoder) for each in rounds]

    def _pack(self, decoders: Sequence[WordDecoder]) -> None:
        """Rebuild the graph if new words have come, or if too many have finished."""
        latest = {decoder.state: decoder for decoder in decoders}
        wanted, packed = (sum(state.length for state in each) for each in (latest, self._decoders))
        if latest.keys() <= self._decoders.keys() and wanted >= _LEAST_FILLED * packed:
            self._decoders.update(latest)
        else:
            self._active, self._decoders, self._rates = ActiveGraph(list(latest)), latest, []

    def _exchange(self, decoders: Sequence[WordDecoder], places: Sequence[int]) -> dict[WordDecoder, Bits]:
        """Update the side information from the checks' messages, and make the hard decisions."""
        extrinsic = self._active.split(self._active.from_checks())
        from_checks, lengths = join([extrinsic[place] for place in places]), [len(extrinsic[place]) for place in places]
        llr = renewed_llrs(decoders, from_checks)
        belief = llr + from_checks
        errors_by_word = torch.stack([each.sum() for each in error_probability(belief).split(lengths)]).tolist()
        for decoder, *own in zip(decoders, llr.split(lengths), belief.split(lengths), errors_by_word, strict=True):
            decoder.take_exchange(*own)
        bits = (belief < 0).cpu().numpy().view(np.uint8)
        return dict(zip(decoders, np.split(bits, np.cumsum(lengths)[:-1]), strict=True))
