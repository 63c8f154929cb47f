"""A batch on a CPU, as a few parts side by side.

Its operations are too short for several threads each, and one part's Python runs while another part computes.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_LANES, _LEAST_ITEMS = 4, 4  # more lanes would wait for the interpreter, and smaller ones share too little
_IN_USE = threading.Lock()  # torch's number of threads is the whole process's


def in_lanes(work: Callable[[Sequence[Item], threading.Event], list[Result]], items: Sequence[Item]) -> list[Result]:
    """`work` gives a result for each item of a part, and may end early once the event is set."""
    threads, abandoned = torch.get_num_threads(), threading.Event()
    lanes = min(threads, _MOST_LANES, len(items) // _LEAST_ITEMS)
    if lanes < 2 or not _IN_USE.acquire(blocking=False):
        return work(items, abandoned)
    parts = [items[lane::lanes] for lane in range(lanes)]  # neighbours are alike, so this evens out the work
    try:
        torch.set_num_threads(threads // lanes)
        with ThreadPoolExecutor(lanes - 1) as pool:
            try:
                others = pool.map(work, parts[1:], [abandoned] * lanes)
                results = [work(parts[0], abandoned), *others]
                return [results[place % lanes][place // lanes] for place in range(len(items))]
            finally:
                abandoned.set()
    finally:
        torch.set_num_threads(threads)
        _IN_USE.release()
