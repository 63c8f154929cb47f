"""Running the parts of a batch in threads, on a CPU.

A batch's operations are too short to use several threads each, but one part's Python can run while another computes.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS, _LEAST_ITEMS = 4, 4  # more would wait for the interpreter, and smaller ones share too little
_IN_USE = threading.Lock()  # torch's number of threads is the whole process's


def in_threads(work: Callable[[Sequence[Item], threading.Event], list[Result]], items: Sequence[Item]) -> list[Result]:
    """Split the items among threads, and return the results in the items' order.

    `work` returns a result for each item of its part, and may end early once the event is set.
    """
    threads, abandoned = torch.get_num_threads(), threading.Event()
    workers = min(threads, _MOST_WORKERS, len(items) // _LEAST_ITEMS)
    if workers < 2 or not _IN_USE.acquire(blocking=False):
        return work(items, abandoned)
    parts = [items[worker::workers] for worker in range(workers)]  # neighbours are alike, so this evens out the work
    try:
        torch.set_num_threads(threads // workers)
        with ThreadPoolExecutor(workers - 1) as pool:
            try:
                others = pool.map(work, parts[1:], [abandoned] * workers)
                results = [work(parts[0], abandoned), *others]
                return [results[place % workers][place // workers] for place in range(len(items))]
            finally:
                abandoned.set()
    finally:
        torch.set_num_threads(threads)
        _IN_USE.release()
