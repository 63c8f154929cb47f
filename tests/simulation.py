"""A stand-in for a GPU that has values, so that code which branches on them runs too.

Tensors stay in the CPU's memory and only claim to be on `DEVICE`. As on CUDA, mixing them with the CPU's is an error.
It counts what a real one would launch, and what would make the host wait. It says nothing of CUDA's own kernels, or of
speed. The CPU's kernels stand in for Triton's, which gives the same results, since its interpreter is too slow.
"""

import sys
import threading
from collections import Counter, OrderedDict
from contextlib import ExitStack, nullcontext
from unittest import mock

import torch
from torch._C._functorch import get_unwrapped, is_batchedtensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from dmvc_torch import graphs
from dmvc_torch.ldpc import gpu
from dmvc_torch.ldpc.gpu.engine import Fused
from dmvc_torch.ldpc.rateless import decoder
from dmvc_torch.ldpc.rateless.side import Nodes, SideInformation

DEVICE = torch.device("cuda:7")

_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "__format__", "__repr__"}
_SIZED_BY_VALUES = {"nonzero", "unique", "masked_select", "bincount", "linalg_solve", "linalg_cholesky", "linalg_inv"}
_MAY_MIX = {"copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type", "__set__", "expand_as"}


def _storage(tensor):
    while is_batchedtensor(tensor):
        tensor = get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_there(tensor):
    return not tensor.is_sparse and hasattr(_storage(tensor), "simulated")


def _tensors(*values):
    """torch's own `tree_leaves` would take over half of the simulation's time."""
    found = []
    for each in values:
        if isinstance(each, torch.Tensor):
            found.append(each)
        elif isinstance(each, (tuple, list, dict)):
            found += _tensors(*(each.values() if isinstance(each, dict) else each))
    return found


def _parts(index):
    return index if isinstance(index, tuple) else [index]


class _Launches(TorchDispatchMode):
    """Counts the operators that are more than a view or an allocation."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not (function.is_view or "empty" in function.__name__ or "_unsafe_view" in function.__name__)
        return function(*args, **(kwargs or {}))


class _StandIn(Fused):
    """All that the host does for the kernel, with the CPU's engine in place of the launch."""

    simulation = engine = None

    def attempt(self, tries, plans):
        self._given = tries, plans
        super().attempt(tries, plans)

    def launch(self, programs, *arguments):
        assert all(map(_is_there, _tensors(arguments)))
        self.simulation.launches["the kernel"] += 1
        with torch._C.DisableTorchFunction():
            if self.engine is None:
                nodes = tuple(Nodes(*(own.clone() for own in vars(each).values())) for each in self._side.nodes)
                self.engine = decoder.engine_for(
                    SideInformation(self._side.llrs.clone(), self._side.spans, nodes, None)
                )
            self.engine.attempt(*self._given)
            self.outcomes.copy_(self.engine.outcomes)
            for each in self._given[0]:
                self.bits[self._side.spans[each.word]] = self.engine.bits[self._side.spans[each.word]]


class Simulation(TorchFunctionMode):
    """`waits`, `uploads` and, if asked for, `launches` count by the package's function that caused them.

    An upload is a launch, and unless it is `non_blocking` a wait too. New threads are simulated too.
    """

    def __init__(self, count_launches=False):
        super().__init__()
        self.waits, self.uploads, self.launches = Counter(), Counter(), Counter()
        self._counts_launches = count_launches

    def __enter__(self):
        def run(thread, real=threading.Thread.run):
            TorchFunctionMode.__enter__(self)
            real(thread)
            TorchFunctionMode.__exit__(self, None, None, None)

        self._patches = ExitStack()
        for owner, name, value in (
            (threading.Thread, "run", run),
            (graphs, "_is_available", lambda: True),
            (graphs, "_capture", self._capture),
            (graphs, "_graphs", OrderedDict()),
            (gpu, "_works", lambda device: True),
            (decoder, "Fused", type("StandIn", (_StandIn,), {"simulation": self})),
        ):
            self._patches.enter_context(mock.patch.object(owner, name, value))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def _capture(self, work, device):
        """A graph is one launch. As on CUDA, it fills the tensors that it had, and may neither wait nor upload."""

        def launch():
            counts, self.waits, self.uploads, self.launches = (
                (self.waits, self.uploads, self.launches),
                Counter(),
                Counter(),
                Counter(),
            )
            for own, found in zip(graphs._tensors(result), graphs._tensors(work()), strict=True):
                own.copy_(found)
            assert not self.waits and not self.uploads, self.waits + self.uploads
            self.waits, self.uploads, self.launches = counts
            self.launches["a graph"] += 1

        result = graphs._mapped(expected := work(), torch.zeros_like)
        return launch, result, expected

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        given = _tensors(args, kwargs)
        there = any(map(_is_there, given))
        if name == "__get__":
            return DEVICE if there and function.__self__.__name__ == "device" else function(*args)
        if name in ("to", "cpu") or (name == "numpy" and kwargs.get("force")):
            return self._move(name, args, kwargs)
        if name in ("numpy", "__array__") and there:
            raise TypeError(f"a tensor on {DEVICE} cannot become an array")
        if there and any(each.dim() and not _is_there(each) for each in given):
            if name not in _MAY_MIX or (name == "__getitem__" and not _is_there(args[0])):
                raise RuntimeError(f"{name} got tensors on the CPU and on {DEVICE}")
            self._copied(_is_there(args[0]), kwargs)
            there = _is_there(args[0])
        by_mask = name.endswith("item__") and any(each.dtype == torch.bool for each in _tensors(args[1]))
        if there and (name in _READS or name in _SIZED_BY_VALUES or by_mask):
            self._count(self.waits)
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]) == DEVICE, "cpu"
        if (there and name in ("tensor", "new_tensor", "as_tensor")) or (
            there and name.endswith("item__") and any(isinstance(each, list) for each in _parts(args[1]))
        ):
            self._copied(True, kwargs)
        with _Launches() if there and self._counts_launches else nullcontext() as launches:
            result = function(*args, **kwargs)
        if launches and launches.count:
            self._count(self.launches, launches.count)
        for each in _tensors(result) * there:
            _storage(each).simulated = True
        return result

    def _move(self, name, args, kwargs):
        source, *rest = args
        there = _is_there(source) and name == "to"
        for each in (*rest, kwargs.pop("device", None)):
            if isinstance(each, torch.Tensor | torch.device | str):
                there = _is_there(each) if isinstance(each, torch.Tensor) else torch.device(each) == DEVICE
        rest = ["cpu" if isinstance(each, torch.device | str) else each for each in rest]
        result = source.to(*rest, **kwargs) if name == "to" and (rest or kwargs) else source
        if there != _is_there(source):
            self._copied(there, kwargs)
            result = result.clone()
        if there:
            _storage(result).simulated = True
        return result.numpy(force=True) if name == "numpy" else result

    def _copied(self, to_the_device, kwargs):
        self._count(self.launches)
        self._count(self.uploads, to_the_device)
        self._count(self.waits, not (to_the_device and kwargs.get("non_blocking")))

    def _count(self, counter, count=1):
        if not count:
            return
        frame = sys._getframe()
        while frame and "dmvc_torch" not in frame.f_code.co_filename:
            frame = frame.f_back
        counter[frame.f_code.co_qualname.split(".<")[0] if frame else "the caller"] += count
