"""Compiling a kernel at its first use, and keeping the result on disk."""

import logging
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHARED = ("code", "graph", "plan", "units")  # modules whose formulas and constants are compiled into kernels
_COMPILING = threading.Lock()


def helper(function: Function) -> Function:
    """Mark a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def lean_helper(function: Function) -> Function:
    """Mark a helper that allocates nothing. It counts no references, which would cost more than its work."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function))


def unordered_helper(function: Function) -> Function:
    """Mark a helper whose sums may run in any order, and so differ between processors in their last bits."""
    options = _OPTIONS | {"fastmath": {"reassoc", "contract"}}
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **options)(function))


def kernel(function: Function) -> Function:
    """Mark a function that Python calls, always with the same types. It runs without the GIL.

    Numba keeps it in NUMBA_CACHE_DIR, or else beside its source, or else in the user's cache folder.
    """
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename).parent):08x}"  # it names the files
    compiled = None

    @wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _COMPILING:
                compiled = compiled or _compile(function, tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(Function, run)


def float_kernel(function: Function) -> Function:
    """Mark a kernel whose first argument is an array of float32 or float64. Each is compiled when it is needed."""
    single, double = kernel(function), kernel(function)
    return cast(Function, lambda first, *rest: (single if first.itemsize == 4 else double)(first, *rest))


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    try:
        dispatcher, kept = numba.njit(cache=True, **_OPTIONS)(function), True
    except RuntimeError:  # no folder is writable
        dispatcher, kept = numba.njit(**_OPTIONS)(function), False
    with event.install_listener("numba:compile", _Announcer(kept)), suppress(OSError):  # such as a full disk
        try:
            dispatcher.compile(signature)
        except (EOFError, UnpicklingError):
            dispatcher.recompile()  # it empties the damaged cache
            dispatcher.compile(signature)
    return dispatcher if dispatcher.signatures else numba.njit(**_OPTIONS)(function)


@cache
def _fingerprint(folder: Path) -> int:
    """Hash what a kernel depends on. Numba looks only at the kernel's own file."""
    own = Path(__file__).parent
    paths = {*own.glob("*.py"), *folder.glob("*.py"), *(own.parent / "rateless" / f"{each}.py" for each in _SHARED)}
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    return zlib.crc32(sources, int(bool(numba.config.BOUNDSCHECK)))


class _Announcer(event.Listener):
    def __init__(self, kept: bool) -> None:
        self._kept = kept

    def on_start(self, _: event.Event) -> None:
        _announce(self._kept)

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def _announce(kept: bool) -> None:
    """Log the wait before it begins. A warning would reach the command's user only at the end."""
    how_often = "once" if kept else "in every run, until NUMBA_CACHE_DIR names a writable folder"
    logging.getLogger("dmvc_torch").warning("dmvc: note: compiling kernels for this CPU, %s", how_often)
