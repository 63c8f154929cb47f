"""The compiled engine: belief propagation and parity on a CPU, in Numba. Import a kernel only if `is_available`.

Each kernel has a tensor version, and tests/ldpc/test_engines.py holds the two together. The kernels use only
operations that IEEE 754 defines exactly, in a fixed order, so all processors with a fused multiply-add agree.
"""

import os
from functools import cache

from dmvc_torch.errors import DmvcError, notice

SWITCH = "DMVC_ENGINE"


def is_chosen() -> bool:
    if (engine := os.environ.get(SWITCH) or "auto") not in ("auto", "tensor"):
        raise DmvcError(f"{SWITCH} is {engine!r}; use auto or tensor")
    return engine == "auto"


def is_available(quiet: bool = False) -> bool:
    """Tell whether kernels may run. quiet: for a camera, whose install has no Numba."""
    return is_chosen() and _has_numba(quiet)


@cache
def _has_numba(quiet: bool) -> bool:
    try:
        import numba
    except (ImportError, OSError) as error:  # it refuses a numpy that is newer than itself
        if not quiet:
            notice(f"decoding is slower, since Numba does not load: {str(error).splitlines()[0]}")
        return False
    return not numba.config.DISABLE_JIT
