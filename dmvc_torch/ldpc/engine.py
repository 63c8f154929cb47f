"""The choice between the compiled kernels and the tensor code, and the threads that the kernels run in."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Event
from typing import TypeVar

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError, notice

Result = TypeVar("Result")
Job = Callable[[Event], Result]  # it may end early, with any result, once the event is set

SWITCH = "DMVC_ENGINE"


def runs_compiled(*inputs: Tensor) -> bool:
    """Tell whether the kernels should serve these inputs: plain values on a CPU, which nothing traces."""
    if (engine := os.environ.get(SWITCH) or "auto") not in ("auto", "tensor"):
        raise DmvcError(f"{SWITCH} is {engine!r}; use auto or tensor")
    if engine == "tensor" or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return all(map(_is_plain, inputs)) and _has_numba()


def run_jobs(jobs: Sequence[Job[Result]], in_threads: bool = True) -> list[Result]:
    """Run jobs that release the GIL in as many threads as torch has. An interruption ends them all."""
    threads, abandoned = min(torch.get_num_threads(), len(jobs)), Event()
    if threads < 2 or not in_threads:
        return [job(abandoned) for job in jobs]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(lambda job: job(abandoned), jobs))
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _is_plain(values: Tensor) -> bool:
    return (
        type(values) in (Tensor, torch.nn.Parameter)
        and values.device.type == "cpu"
        and not (values.requires_grad and torch.is_grad_enabled())
        and not torch._C._functorch.is_functorch_wrapped_tensor(values)
        and torch.autograd.forward_ad.unpack_dual(values).tangent is None
    )


@cache
def _has_numba() -> bool:
    try:
        import numba
    except (ImportError, OSError) as error:  # it refuses a numpy that is newer than itself
        notice(f"decoding is slower, since Numba does not load: {str(error).splitlines()[0]}")
        return False
    return not numba.config.DISABLE_JIT
