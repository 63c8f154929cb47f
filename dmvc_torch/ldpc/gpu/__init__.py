"""The engine for a GPU: all open words of a batch in one launch of a Triton kernel."""

from functools import cache
from importlib.util import find_spec

import torch

from dmvc_torch.errors import notice
from dmvc_torch.ldpc.compiled import is_chosen

_OLDEST = (8, 0)  # compute capability


def is_available(device: torch.device) -> bool:
    return device.type == "cuda" and is_chosen() and _works(device)


@cache
def _works(device: torch.device) -> bool:
    if (cause := _obstacle(device)) is not None:
        notice(f"belief propagation on {device} runs in tensor code, which is much slower: {cause}")
    return cause is None


def _obstacle(device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed"
    try:
        if torch.cuda.get_device_capability(device) < _OLDEST:
            return f"the kernel needs compute capability {_OLDEST[0]}.{_OLDEST[1]}"
        from dmvc_torch.ldpc.gpu.engine import agrees_with_the_reference

        return None if agrees_with_the_reference(device) else "the kernel differs from the reference there"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton needs a C compiler and a driver that suits it, and raises many kinds
        return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
