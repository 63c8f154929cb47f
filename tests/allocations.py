"""Watching the operators that torch dispatches, and the memory that their results hold."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Allocations(TorchDispatchMode):
    """`peak` is in bytes, as a GPU's allocator would count them, but for the workspaces inside operators."""

    def __init__(self):
        super().__init__()
        self.operators, self.peak, self._sizes, self._total = set(), 0, {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operators.add(function)
        result = function(*args, **(kwargs or {}))
        for storage in (each.untyped_storage() for each in tree_leaves(result) if isinstance(each, torch.Tensor)):
            if (key := id(storage)) not in self._sizes:
                self._sizes[key], self._total = storage.nbytes(), self._total + storage.nbytes()
                weakref.finalize(storage, self._free, key)
        self.peak = max(self.peak, self._total)
        return result

    def _free(self, key):
        self._total -= self._sizes.pop(key)
