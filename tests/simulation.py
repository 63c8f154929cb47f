"""A stand-in for a GPU that has values, so that code which branches on them runs too.

Tensors stay in the CPU's memory and only claim to be on `DEVICE`. As on CUDA, mixing them with the CPU's is an error.
It counts what would make a real one wait. It says nothing of CUDA's own kernels, or of speed.
"""

import sys
from collections import Counter

import torch
from torch._C._functorch import get_unwrapped, is_batchedtensor
from torch.overrides import TorchFunctionMode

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


class Simulation(TorchFunctionMode):
    """`waits` and `uploads` count by the package's function that caused them."""

    def __init__(self):
        super().__init__()
        self.waits, self.uploads = Counter(), Counter()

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
            self._count(self.uploads if _is_there(args[0]) else self.waits)
            there = _is_there(args[0])
        by_mask = name.endswith("item__") and any(each.dtype == torch.bool for each in _tensors(args[1]))
        if there and (name in _READS or name in _SIZED_BY_VALUES or by_mask):
            self._count(self.waits)
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]) == DEVICE, "cpu"
        if there and name in ("tensor", "new_tensor", "as_tensor"):
            self._count(self.uploads)
        result = function(*args, **kwargs)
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
            self._count(self.uploads if there else self.waits)
            result = result.clone()
        if there:
            _storage(result).simulated = True
        return result.numpy(force=True) if name == "numpy" else result

    def _count(self, counter):
        frame = sys._getframe()
        while frame and "dmvc_torch" not in frame.f_code.co_filename:
            frame = frame.f_back
        counter[frame.f_code.co_qualname.split(".<")[0] if frame else "the caller"] += 1
