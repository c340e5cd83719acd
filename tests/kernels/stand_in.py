"""A stand-in for a GPU. Its tensors call their device "meta", but have values, and CUDA's rules.

The meta device itself cannot run work whose shapes or loops depend on values. This can, by the
CPU's own kernels. It refuses what CUDA would, and counts what would wait for the device.
"""

import weakref
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from nrr_torch.design.problem import Problem

DEVICE = torch.device("meta")
# These take a host tensor that has no axes, as they would a number.
_WITH_HOST_SCALARS = {"add", "sub", "mul", "div", "radd", "rsub", "rmul", "iadd", "isub", "imul"}
_READS = {"item", "tolist", "bool", "int", "float_", "index", "nonzero", "unique", "cpu"}
_REFUSED = {"numpy", "array", "data_ptr"}


def is_there(value):
    return getattr(value, "_stands_in", False)


class StandIn(TorchFunctionMode):
    """Attributes:
    reads: how often each function has brought values to the host.
    multiplications: those of the matrix products, by whether they were made on the device.
    peak: the most bytes that were alive on the device at once.
    """

    def __init__(self):
        super().__init__()
        self.reads, self.multiplications, self.peak = Counter(), Counter(), 0
        self._alive = {}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = "float_" if function.__name__ == "__float__" else function.__name__.strip("_")
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        uses_device = any(map(is_there, tensors))
        if name == "get" and uses_device and function.__self__.__name__ == "device":
            return DEVICE
        named = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.device)]
        if function is torch.device or (not uses_device and DEVICE not in named):
            return self._counted(name, args, function(*args, **kwargs), there=False)

        lands_there = self._destination(name, args, tensors, named)
        if name in _READS or (is_there(args[0] if args else None) and not lands_there):
            self.reads[name] += 1
        args, kwargs = tree_map(
            lambda x: torch.device("cpu") if isinstance(x, torch.device) else x, (args, kwargs)
        )
        result = function(*args, **kwargs)
        if name in ("to", "cpu") and result is args[0] and is_there(result) != lands_there:
            result = result.clone()
        if lands_there:
            for tensor in tree_leaves(result):
                if isinstance(tensor, torch.Tensor):
                    self._place(tensor)
        return self._counted(name, args, result, lands_there)

    def _destination(self, name, args, tensors, named):
        """Whether the result is on the device. It raises an error wherever CUDA would."""
        if name in _REFUSED:
            raise TypeError(f"{name} needs a tensor on the host")
        if name == "cpu":
            return False
        if named:
            return named[0] == DEVICE
        if name == "to":
            return is_there(tensors[-1])
        if name in ("copy", "getitem", "setitem"):
            self._check_indexing(name, args)
            return is_there(args[0])
        scalars_allowed = name in _WITH_HOST_SCALARS
        if any(not is_there(x) and (x.ndim or not scalars_allowed) for x in tensors):
            raise RuntimeError(f"{name} has tensors on two devices")
        if name.startswith("i") and name[1:] in _WITH_HOST_SCALARS and not is_there(args[0]):
            raise RuntimeError(f"{name} writes the device's values to the host")
        return True

    def _check_indexing(self, name, args):
        """Either side may be sliced and copied to. Only the device takes the other's indices."""
        target, index, *value = args
        indices = [] if name == "copy" else tree_leaves(index)
        if any(map(is_there, indices)) and not is_there(target):
            raise RuntimeError("a tensor on the host has indices on the device")
        if any(is_there(x) and x.dtype == torch.bool for x in indices):
            self.reads["mask"] += 1
        only_slices = all(isinstance(x, slice | int | type(...) | type(None)) for x in indices)
        source = index if name == "copy" else value[0] if value else target
        if isinstance(source, torch.Tensor) and is_there(source) != is_there(target):
            if not only_slices:
                raise RuntimeError("indexed values are written across devices")
            self.reads[name] += is_there(source)

    def _place(self, tensor):
        tensor._stands_in = True
        storage = tensor.untyped_storage()
        if id(storage) not in self._alive:
            self._alive[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._alive.pop, id(storage))
            self.peak = max(self.peak, sum(self._alive.values()))

    def _counted(self, name, args, result, there):
        if name in ("matmul", "linear_pointwise"):
            self.multiplications[there] += result.numel() * args[0].shape[-1]
        return result


@contextmanager
def standing_in():
    """Within this block, every problem's device is the stand-in."""
    with patch.object(Problem, "device", DEVICE), StandIn() as mode:
        yield mode
