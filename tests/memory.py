"""Count the memory of tensors, also of those on the meta device, which have sizes but take no room."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class _Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen, self.live, self.peak = weakref.WeakSet(), 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.update(each.untyped_storage() for each in tree_leaves((args, kwargs)) if torch.is_tensor(each))
        result = func(*args, **(kwargs or {}))
        for storage in (each.untyped_storage() for each in tree_leaves(result) if torch.is_tensor(each)):
            if storage not in self.seen:
                self.seen.add(storage)
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size):
        self.live += size
        self.peak = max(self.peak, self.live)


def peak_bytes(work):
    """The most that the tensors which `work` makes hold at one time."""
    with _Counter() as counter, torch.no_grad():
        work()
    return counter.peak
