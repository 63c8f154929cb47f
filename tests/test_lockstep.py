import threading
from functools import partial

import pytest

from dmvc_torch import lockstep


def task(number, kinds, batches, fails=()):
    def work(items):
        if set(items) & set(fails):
            raise MemoryError
        batches.append((sorted(items), threading.current_thread() is threading.main_thread()))

    for kind in kinds:
        lockstep.join(kind, work, number) if lockstep.is_running() else work([number])
    return number


def test_alike_steps_are_done_together_in_the_callers_thread():
    batches, kinds = [], ["ab", "ab", "b", "ab"]
    found = lockstep.run((partial(task, n, own, batches), 0.25) for n, own in enumerate(kinds))
    assert {place: each.result() for place, each in found} == {n: n for n in range(4)}
    assert batches == [([0, 1, 3], True), ([0, 1, 2, 3], True)]


def test_only_so_many_run_as_the_memory_holds_and_a_large_one_runs_alone():
    batches = []
    assert len([*lockstep.run((partial(task, n, "a", batches), each) for n, each in enumerate([0.5, 0.5, 0.9]))]) == 3
    assert [items for items, _ in batches] == [[0, 1], [2]]


def test_an_error_reaches_only_its_own_task():
    found = dict(lockstep.run((partial(task, n, "a", [], fails=[2]), 0.2) for n in range(5)))
    assert [type(found[n].exception()) for n in range(5)] == [type(None)] * 2 + [MemoryError] + [type(None)] * 2


def test_an_interruption_unwinds_every_task():
    unwound = []

    def interrupt(_):
        raise KeyboardInterrupt

    def own():
        try:
            lockstep.join("a", interrupt, None)
        finally:
            unwound.append(True)

    with pytest.raises(KeyboardInterrupt):
        [*lockstep.run([(own, 0.1)] * 3)]
    assert unwound == [True] * 3
