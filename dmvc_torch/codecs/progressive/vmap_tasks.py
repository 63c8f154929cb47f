"""Batching code that branches for each picture, by running alike calls of all pictures through `torch.vmap`.

A task is a generator that serves one picture. Where it says `yield from batched(function, ...)`, all tasks that ask
for that function with alike arguments get it from one call. So the decisions stay plain code for a single picture.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")
_PIXELS_AT_ONCE = 110_000  # on a CPU; twice as many were no faster, and four times as many slower


@dataclass(frozen=True)
class _Call:
    kind: Hashable  # calls of one kind run together
    run: Callable[[list[Any]], Sequence[Any]]
    argument: Any
    waits: bool = False  # until every other task waits too


Task = Generator[_Call, Any, Result]


def planes_per_call(pixels: int, device: torch.device) -> int:
    """Choose how many planes of so many pixels should share a call."""
    return max(1, _PIXELS_AT_ONCE // pixels) if device.type == "cpu" else 2**16


def run_tasks(tasks: Sequence[Task[Result]], most: int) -> list[Result]:
    """Run the tasks to their ends, with at most so many in one call."""
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    calls, results = {}, {}
    while True:
        for place, answer in answers.items():
            try:
                calls[place] = tasks[place].send(answer)
            except StopIteration as end:
                results[place] = end.value
        if not calls:
            return [results[place] for place in range(len(tasks))]
        kinds, answers, all_wait = defaultdict(list), {}, all(call.waits for call in calls.values())
        for place, call in sorted(calls.items()):
            if all_wait or not call.waits:
                kinds[call.kind].append(place)
        for places in kinds.values():
            parts = 1 if all_wait else -(-len(places) // most)
            for chunk in (places[part::parts] for part in range(parts)):
                run = calls[chunk[0]].run
                answers.update(zip(chunk, run([calls.pop(place).argument for place in chunk]), strict=True))


def batched(function: Callable[..., Result], *arguments: Any) -> Task[Result]:
    """`function(*arguments)`. Arguments and result are tensors and hashable values, in sequences and dataclasses."""
    tensors: list[Tensor] = []
    structure = _flatten(arguments, tensors)
    kind = function, structure, tuple((each.shape, each.dtype) for each in tensors)
    return (yield _Call(kind, partial(_mapped, function, structure), tensors))


def read(values: Tensor) -> Task[Tensor]:
    """Copy values to the CPU, for a decision. All tasks wait for the device once."""
    return (yield _Call((read, values.shape), lambda several: torch.stack(several).cpu().unbind(), values))


def barrier(agree: Callable[[list[Any]], Sequence[Result]] = list, offer: Any = None) -> Task[Result]:
    """Wait until all tasks are here. agree maps the list of their offers to an answer for each."""
    return (yield _Call(agree, agree, offer, waits=True))


def _mapped(function: Callable[..., Any], structure: Any, several: list[list[Tensor]]) -> list[Any]:
    if len(several) == 1:
        return [function(*_unflatten(structure, iter(several[0])))]
    found = []

    def flat(*tensors: Tensor) -> list[Tensor]:
        results: list[Tensor] = []
        found.append(_flatten(function(*_unflatten(structure, iter(tensors))), results))
        return results

    results = torch.vmap(flat)(*map(torch.stack, zip(*several, strict=True)))
    return [_unflatten(found[0], iter(own)) for own in zip(*(each.unbind() for each in results), strict=True)]


def _flatten(value: Any, tensors: list[Tensor]) -> Any:
    """Describe a value's structure without its tensors, which are appended to the list."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return Tensor, None
    if isinstance(value, tuple | list):
        return type(value), tuple(_flatten(each, tensors) for each in value)
    if is_dataclass(value):
        return type(value), tuple((name, _flatten(each, tensors)) for name, each in vars(value).items())
    return None, value


def _unflatten(structure: Any, tensors: Iterator[Tensor]) -> Any:
    kind, content = structure
    if kind is None:
        return content
    if kind is Tensor:
        return next(tensors)
    if kind in (tuple, list):
        return kind([_unflatten(each, tensors) for each in content])
    vars(made := object.__new__(kind)).update({name: _unflatten(each, tensors) for name, each in content})
    return made
