"""Sharing a decoder's work among a CPU's cores, in pieces that wait for nothing.

Torch splits each operation evenly, and its threads spin until all have finished. Where another job takes a core, each
of thousands of operations then waits for a time slice. Here each operation has one thread, and a free thread takes
the next piece.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_own = threading.local()


@contextmanager
def in_pieces(device: torch.device) -> Iterator[None]:
    """Take over torch's threads for `each`. Gradients must be off."""
    if device.type != "cpu" or is_on():
        yield
        return
    with ExitStack() as stack:
        stack.callback(delattr, _own, "count")
        _own.count = count = torch.get_num_threads()
        if count > 1:
            stack.callback(torch.set_num_threads, count)
            torch.set_num_threads(1)
            _own.pool = stack.enter_context(ThreadPoolExecutor(count - 1, "", torch.set_num_threads, (1,)))
        yield


@contextmanager
def whole() -> Iterator[None]:
    """Hand the threads back for a while, to code that knows nothing of pieces."""
    if (count := threads()) == 1:
        yield
        return
    torch.set_num_threads(count)
    _own.count = 1
    try:
        yield
    finally:
        _own.count = count
        torch.set_num_threads(1)


def is_on() -> bool:
    return hasattr(_own, "count")


def threads() -> int:
    """Count the threads that `each` would use."""
    return getattr(_own, "count", 1)


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map a function over some pieces. Within a piece, further pieces run in turn."""
    if (count := threads()) == 1 or len(items) < 2:
        return [*map(function, items)]
    results, waiting, inference = dict[int, Result](), [*enumerate(items)][::-1], torch.is_inference_mode_enabled()

    def work() -> None:
        try:
            with torch.inference_mode(inference), torch.no_grad():
                while piece := _next(waiting):
                    results[piece[0]] = function(piece[1])
        finally:
            waiting.clear()  # after an error or an interruption, the others end too

    def help_out() -> None:
        _own.count = 1
        work()

    helpers = [_own.pool.submit(copy_context().run, help_out) for _ in range(min(count, len(items)) - 1)]
    _own.count = 1
    try:
        work()
    finally:
        _own.count = count
    for helper in helpers:
        helper.cancel() or helper.result()
    return [results[place] for place in range(len(items))]


def _next(waiting: list[Item]) -> Item | None:
    try:
        return waiting.pop()
    except IndexError:
        return None
