"""The choice between the compiled kernels and the tensor code, and the threads that the kernels run in."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

import torch
from torch import Tensor

from dmvc_torch import parallel
from dmvc_torch.ldpc.compiled import is_available, is_chosen

Result = TypeVar("Result")
Job = Callable[[Event], Result]  # it may end early, with any result, once the event is set


def runs_compiled(*inputs: Tensor) -> bool:
    """Tell whether the kernels should serve these inputs: plain values on a CPU, which nothing traces."""
    if not is_chosen() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return all(map(_is_plain, inputs)) and is_available()


def run_jobs(jobs: Sequence[Job[Result]], in_threads: bool = True) -> list[Result]:
    """Run jobs that release the GIL in as many threads as torch has. An interruption ends them all."""
    threads, abandoned = min(max(torch.get_num_threads(), parallel.threads()), len(jobs)), Event()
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
