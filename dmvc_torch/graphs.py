"""Replaying a function's launches as one CUDA graph, from the second time that its shapes are the same."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, is_dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from dmvc_torch.errors import notice
from dmvc_torch.transform.constants import all_tables

Result = TypeVar("Result")

_MOST_BYTES, _ALL_BYTES = 2**26, 2**30  # of one call's tensors, beyond which launches do not matter; of all graphs'
_KEPT = 512

_graphs: OrderedDict[Hashable, "_Graph | None"] = OrderedDict()  # None after the first call
_refused: set[torch.device] = set()
_lock = threading.Lock()  # graphs share their temporary memory


@dataclass(frozen=True)
class _Graph:
    launch: Callable[[], object]
    inputs: list[Tensor]
    result: Any
    size: int
    tables: list[Tensor]  # which it may read, and so keeps alive

    def __call__(self, tensors: list[Tensor]) -> Any:
        for own, given in zip(self.inputs, tensors, strict=True):
            own.copy_(given)
        self.launch()
        return _mapped(self.result, torch.clone)


def graphed(owner: nn.Module, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module or a method of it. That must not wait for the device, nor change its arguments.

    The arguments are tensors, hashable values, and dataclasses or sequences of those.
    """
    tensors = _tensors(arguments)
    device, size = tensors[0].device, sum(each.nbytes for each in tensors)
    if device.type != "cuda" or device in _refused or size > _MOST_BYTES or torch.is_grad_enabled():
        return function(*arguments)
    if torch.is_autocast_enabled("cuda") or torch.compiler.is_compiling() or not _is_available():
        return function(*arguments)
    weights = tuple(each.data_ptr() for each in owner.parameters())
    key: Any = (
        getattr(function, "__func__", type(function)),
        weights,
        _outline(arguments),
        torch.is_inference_mode_enabled(),
    )
    with _lock:
        seen, graph = key in _graphs, _graphs.pop(key, None)
        _graphs[key] = graph = graph or (_recorded(function, arguments, device) if seen else None)
        while len(_graphs) > _KEPT or sum(each.size for each in _graphs.values() if each) > _ALL_BYTES:
            _graphs.popitem(last=False)
        if graph is not None:
            return graph(tensors)
    return function(*arguments)


def forget() -> None:
    """Free the graphs' memory."""
    with _lock:
        _graphs.clear()


def _is_available() -> bool:
    return torch.cuda.is_available() and not torch.cuda.is_current_stream_capturing()


def _recorded(function: Callable[..., Any], arguments: tuple[Any, ...], device: torch.device) -> _Graph | None:
    """A graph serves only if it gives what the function gives. Else the device does without any."""
    own = _mapped(arguments, torch.clone)
    try:
        launch, result, expected = _capture(lambda: function(*own), device)
        launch()
        for found, wanted in zip(_tensors(result), _tensors(expected), strict=True):
            torch.testing.assert_close(found, wanted, equal_nan=True)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, AssertionError) as error:
        _refused.add(device)
        notice(f"decoding on {device} is slower, since a CUDA graph failed: {str(error).partition(chr(10))[0]}")
        return None
    return _Graph(launch, _tensors(own), result, sum(each.nbytes for each in _tensors((own, result))), all_tables())


def _capture(work: Callable[[], Result], device: torch.device) -> tuple[Callable[[], object], Result, Result]:
    """Returns the launch, the result that it fills, and that of a plain run, which also loads cuDNN's kernels."""
    graph, stream = torch.cuda.CUDAGraph(), _stream(device)
    others = (each.launch.__self__ for each in _graphs.values() if each and each.inputs[0].device == device)  # type: ignore[attr-defined]
    pool = next((each.pool() for each in others), None)
    torch.cuda.synchronize(device)
    try:
        with torch.cuda.device(device), torch.cuda.stream(stream):
            expected = work()
            stream.synchronize()
            graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            try:
                result = work()
            finally:
                graph.capture_end()
    finally:
        torch.cuda.synchronize(device)
    return graph.replay, result, expected


@cache
def _stream(device: torch.device) -> Any:
    return torch.cuda.Stream(device)


def _parts(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    return {name: getattr(value, name) for name in value.__dataclass_fields__} if is_dataclass(value) else None


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    return [each for part in (_parts(value) or {}).values() for each in _tensors(part)]


def _outline(value: Any) -> Hashable:
    if isinstance(value, Tensor):
        return value.shape, value.dtype, value.device
    return value if (parts := _parts(value)) is None else tuple(map(_outline, parts.values()))


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if (parts := _parts(value)) is None:
        return value
    changed = {name: _mapped(each, change) for name, each in parts.items()}
    return type(value)(changed.values()) if isinstance(value, tuple | list) else type(value)(**changed)
