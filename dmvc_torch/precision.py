"""Arithmetic that does not depend on a caller's settings: on TF32, on autocast, or on inputs in half precision."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import is_dataclass
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Autocast = Callable[[], AbstractContextManager[object]]
_HALVES = (torch.float16, torch.bfloat16)
_OPERATIONS = (
    ("cuda", "matmul"),
    ("cudnn", "conv"),
    ("cudnn", "rnn"),
    ("mkldnn", "matmul"),
    ("mkldnn", "conv"),
    ("mkldnn", "rnn"),
)


class _Switches:
    """Torch's switches for TF32 and bfloat16 inside float32 operations. They are the whole process's."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._turn_off()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()

    def _turn_off(self) -> None:
        """Set the older switches too, since torch refuses to read them while they differ from the newer ones."""
        operations = [getattr(getattr(torch.backends, backend), name) for backend, name in _OPERATIONS]
        for each in operations:
            self._restore.callback(setattr, each, "fp32_precision", each.fp32_precision)
        self._restore.callback(torch._C._set_cudnn_benchmark, torch._C._get_cudnn_benchmark())
        torch._C._set_cudnn_benchmark(False)  # which would time each new shape, and choose by chance
        with suppress(RuntimeError):
            self._restore.callback(torch._C._set_cudnn_allow_tf32, torch._C._get_cudnn_allow_tf32())
            torch._C._set_cudnn_allow_tf32(False)
        with suppress(RuntimeError):
            self._restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for each in operations:
            each.fp32_precision = "ieee"


_SWITCHES = _Switches()


@contextmanager
def ieee_float32() -> Iterator[None]:
    """Compute float32 as IEEE 754 defines it, and restore the caller's settings afterwards. It is a decorator too.

    cuDNN's convolutions default to TF32, which moves LLRs enough that a received stream needs slow retries.
    """
    with _SWITCHES, without_autocast():
        yield


def any_float(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a tensor function take every floating dtype, and autocast.

    Half precision is computed in float32, and the results get the dtype of the first floating tensor back.
    Floats of 8 bits are refused.
    """

    @wraps(function)
    def promoted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        dtypes: list[torch.dtype] = []
        _mapped((arguments, keywords), lambda values: dtypes.append(values.dtype) or values)  # type: ignore[func-returns-value]
        if small := [each for each in dtypes if each.itemsize < 2]:
            raise DmvcError(f"{function.__name__} does not take {small[0]}; convert it to float16 or wider")
        with without_autocast():
            if not set(dtypes).intersection(_HALVES):
                return function(*arguments, **keywords)
            arguments, keywords = _mapped(
                (arguments, keywords), lambda each: each.float() if each.dtype in _HALVES else each
            )
            result = function(*arguments, **keywords)
        return _mapped(result, lambda values: values.to(dtypes[0])) if dtypes[0] in _HALVES else result

    return promoted


def present_autocast(device: torch.device) -> Autocast:
    """Remember whether autocast is on now, so that some networks can have it again inside `without_autocast`."""
    if device.type not in ("cpu", "cuda") or not torch.is_autocast_enabled(device.type):
        return nullcontext
    return partial(torch.autocast, device.type, torch.get_autocast_dtype(device.type))


def without_autocast() -> ExitStack:
    stack = ExitStack()
    for kind in ("cpu", "cuda"):
        if torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Apply a change to the floating tensors in sequences, mappings and dataclasses. The rest stays the same object."""
    if isinstance(value, Tensor):
        return change(value) if value.is_floating_point() else value
    if type(value) in (tuple, list):
        return type(value)(_mapped(each, change) for each in value)
    if isinstance(value, dict):
        return {key: _mapped(each, change) for key, each in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        parts = {name: _mapped(each, change) for name, each in vars(value).items()}
        if any(parts[name] is not each for name, each in vars(value).items()):
            (value := copy.copy(value)).__dict__.update(parts)
    return value
