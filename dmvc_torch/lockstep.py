"""Running tasks side by side, so that their alike steps become one batch.

Each task has a thread, in which it reads, decides and writes. At a step that a batch could share, it waits. Once all
wait, the caller's own thread does the alike steps together.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_own = threading.local()


class _AbandonedError(BaseException):
    """The caller has gone."""


@dataclass(frozen=True)
class _Step:
    kind: Hashable
    work: Callable[[Sequence[Any]], None]
    item: Any
    done: Future[None] = field(default_factory=Future)


def is_running() -> bool:
    """Tell whether this thread is a task's."""
    return hasattr(_own, "events")


def join(kind: Hashable, work: Callable[[Sequence[Item]], None], item: Item) -> None:
    """Wait until the work is done on this item and on others of its kind. After an error, it must be repeatable."""
    _own.events.put(step := _Step(kind, work, item))
    wait([step.done, _own.abandoned], return_when=FIRST_COMPLETED)
    if _own.abandoned.done():
        raise _AbandonedError
    step.done.result()


def run(tasks: Iterable[tuple[Callable[[], Result], float]]) -> Iterator[tuple[int, Future[Result]]]:
    """Yield each task's place and its outcome when it ends.

    Each comes with its share of the memory. Tasks start while their shares sum to at most 1, or none is running.
    One that leaves no room for a second of its size runs in the caller's thread, where Ctrl-C reaches it.
    """
    events, waiting, shares = SimpleQueue[Any](), list[_Step](), dict[int, float]()
    abandoned = Future[None]()

    def start(place: int, task: Callable[[], Result]) -> None:
        def in_thread() -> Result:
            _own.events, _own.abandoned = events, abandoned
            return task()

        pool.submit(in_thread).add_done_callback(lambda outcome: events.put((place, outcome)))

    with ThreadPoolExecutor(2**10) as pool:
        try:
            ahead = next(numbered := enumerate(tasks), None)
            while shares or ahead:
                while ahead and (not shares or sum(shares.values()) + ahead[1][1] <= 1):
                    place, (task, share) = ahead
                    if share > 0.5:
                        yield place, _at_once(task)
                    else:
                        start(place, task)
                        shares[place] = share
                    ahead = next(numbered, None)
                if not shares:
                    continue
                if len(waiting) == len(shares):
                    _do_commonest(waiting)
                elif isinstance(event := events.get(), _Step):
                    waiting.append(event)
                else:
                    del shares[event[0]]
                    yield event
        finally:
            abandoned.set_result(None)


def _at_once(task: Callable[[], Result]) -> Future[Result]:
    outcome = Future[Result]()
    try:
        outcome.set_result(task())
    except Exception as error:
        outcome.set_exception(error)
    return outcome


def _do_commonest(waiting: list[_Step]) -> None:
    """The others wait on, and may gain company."""
    kinds = defaultdict[Hashable, list[_Step]](list)
    for each in waiting:
        kinds[each.kind].append(each)
    outcomes = _do(steps := max(kinds.values(), key=len))
    waiting[:] = [each for each in waiting if each.kind != steps[0].kind]
    for each, error in zip(steps, outcomes, strict=True):
        each.done.set_result(None) if error is None else each.done.set_exception(error)


def _do(steps: Sequence[_Step]) -> list[Exception | None]:
    """A batch that fails is halved, so that the error reaches only its own task, and memory suffices if it can."""
    try:
        steps[0].work([each.item for each in steps])
    except Exception as error:
        if len(steps) == 1:
            return [error]
    else:
        return [None] * len(steps)
    return _do(steps[: len(steps) // 2]) + _do(steps[len(steps) // 2 :])
