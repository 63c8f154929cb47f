"""The request loop: ask for parity until each word has its syndrome and its CRC."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import cast

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.batch_decoder import BatchDecoder
from dmvc_torch.ldpc.engine import run_jobs
from dmvc_torch.ldpc.feedback import Camera, ParitySource, Reply, Request
from dmvc_torch.ldpc.layered_decoder import Attempt
from dmvc_torch.ldpc.rate_control import RateController, RequestPolicy, Word
from dmvc_torch.ldpc.word_decoder import Round, WordDecoder
from dmvc_torch.precision import ieee_float32


@ieee_float32()
def recover(
    words: Mapping[int, Word], source: ParitySource, pace: RequestPolicy = RequestPolicy(), retrace: bool = False
) -> dict[int, Tensor]:
    """Decode words by asking a source for parity until each has its syndrome and its CRC.

    Args:
        words: The words, by their numbers at the source. Those that are still open share each round trip.
        source: Where parity comes from, such as a `Camera`.
        pace: Where the requests start, and how fast they grow.
        retrace: For a recording that names no method: repeat the live decoder's requests at once. By default all its
            parity is tried first, which is faster.

    Returns:
        Each word's bits, uint8 [n], by its number.

    Raises:
        DmvcError: If all that the source holds of a word does not lead to its CRC.

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> code, bits = ldpc.LDPCA(96), (torch.arange(96) % 31 == 0).byte()
        >>> camera = ldpc.Camera([ldpc.protect(code, bits)])
        >>> found = ldpc.recover({0: ldpc.Word(code, torch.full((96,), 3.0))}, camera)
        >>> torch.equal(found[0], bits)
        True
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
    words: Sequence[tuple[ParitySource, int, Word]],
    pace: RequestPolicy = RequestPolicy(),
    retrace: bool = False,
) -> list[Tensor | DmvcError]:
    """Do as `recover` does, where each word has its own source and its own outcome: its bits, or an error."""
    loop = _RequestLoop([RateController(*each, pace) for each in words], retrace)
    loop.run_ahead()
    while loop.waiting:
        if not loop.fetch():
            loop.compute()
    return list(loop.outcomes.values())


class _RequestLoop:
    def __init__(self, controllers: list[RateController], retrace: bool) -> None:
        self._requests = {each: each.ask() if each.source.live else each.replay(retrace) for each in controllers}
        self._rounds: dict[object, BatchDecoder] = defaultdict(BatchDecoder)
        self.waiting: dict[RateController, Request | Round | Attempt] = {}
        self.outcomes: dict[RateController, Tensor | DmvcError] = dict.fromkeys(controllers, DmvcError())
        for controller in controllers:
            self._answer(controller, None)

    def run_ahead(self) -> None:
        """Decode each word whose camera is in memory in a thread, without waiting for the others' round trips.

        The cameras get the same requests afterwards, in the trips that the words would have shared.
        """
        chosen = [each for each in self.waiting if type(each.source) is Camera and each.in_any_thread]
        asked = run_jobs([partial(self._run_alone, each) for each in chosen])
        for source in dict.fromkeys(each.source for each in chosen):
            own = (requests for each, requests in zip(chosen, asked, strict=True) if each.source is source)
            for trip in itertools.zip_longest(*own):
                source.fetch([request for request in trip if request is not None])

    @torch.no_grad()
    def _run_alone(self, controller: RateController, abandoned: Event) -> list[Request]:
        asked, camera = [], cast(Camera, controller.source)
        while (step := self.waiting.get(controller)) is not None and not abandoned.is_set():
            if isinstance(step, Request):
                asked.append(step)
            self._answer(
                controller, camera._preview(step) if isinstance(step, Request) else cast(Attempt, step)(abandoned)
            )
        return asked

    def fetch(self) -> bool:
        """Make a round trip to each source whose open words all wait for one. Returns whether there was any."""
        busy = {id(controller.source) for controller, step in self.waiting.items() if not isinstance(step, Request)}
        by_source: dict[int, dict[RateController, Request]] = defaultdict(dict)
        for controller, step in self.waiting.items():
            if isinstance(step, Request) and id(controller.source) not in busy:
                by_source[id(controller.source)][controller] = step
        trips = list(by_source.values())
        if sum(getattr(next(iter(trip)).source, "remote", False) for trip in trips) > 1:
            with ThreadPoolExecutor(len(trips)) as threads:  # so that their delays do not add up
                answers = list(threads.map(_round_trip, trips))
        else:
            answers = list(map(_round_trip, trips))
        for trip, replies in zip(trips, answers, strict=True):
            for controller, reply in zip(trip, replies, strict=True):
                self._answer(controller, reply)
        return bool(trips)

    def compute(self) -> None:
        """Run all attempts that wait, or else the next round of the first waiting word and of all that can share it."""
        if attempts := {each: step for each, step in self.waiting.items() if not isinstance(step, Request | Round)}:
            in_threads = all(each.in_any_thread for each in attempts)
            for controller, bits in zip(attempts, run_jobs(list(attempts.values()), in_threads), strict=True):
                self._answer(controller, bits)
            return
        ready = {controller: step for controller, step in self.waiting.items() if isinstance(step, Round)}
        leader, first = next(iter(ready.items()))
        alike = [controller for controller in self.waiting if _kind(controller) == _kind(leader)]
        rounds = {d: ready[d] for d in alike if d in ready and ready[d].policy.damping == first.policy.damping}
        resting = [each.decoder for each in alike if each not in rounds and isinstance(each.decoder, WordDecoder)]
        answers = self._rounds[_kind(leader)].compute(list(rounds.values()), resting)
        for controller, bits in zip(rounds, answers, strict=True):
            self._answer(controller, bits)

    def _answer(self, controller: RateController, answer: object) -> None:
        try:
            if isinstance(answer, DmvcError):
                raise answer
            self.waiting[controller] = self._requests[controller].send(answer)
            return
        except StopIteration as end:
            self.outcomes[controller] = torch.tensor(end.value, device="cpu").to(controller.first.device)
        except DmvcError as error:
            self.outcomes[controller] = error.with_traceback(None)  # whose frames would keep the batch in memory
        self.waiting.pop(controller, None)


def _round_trip(requests: dict[RateController, Request]) -> Sequence[Reply | DmvcError]:
    try:
        return next(iter(requests)).source.fetch(list(requests.values()))
    except DmvcError as error:
        return [error] * len(requests)


def _kind(controller: RateController) -> object:
    return controller.first.device, controller.first.dtype
