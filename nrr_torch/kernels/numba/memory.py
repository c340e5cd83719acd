"""Memory for the kernels: aligned arrays, and the pool that a set of tapes shares."""

import math
import weakref
from bisect import bisect, insort
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


def aligned(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


@dataclass(eq=False)
class _Place:
    """An address with a shape, of which NumPy makes an array. That array's views keep it alive."""

    __array_interface__: dict[str, Any]
    block: np.ndarray


class Pool:
    """Memory that is lent to one temporary after another, and so stays in the cache."""

    def __init__(self) -> None:
        self._starts: list[int] = []  # the blocks' addresses, in order
        self._blocks: dict[int, np.ndarray] = {}
        self._free = defaultdict[int, list[int]](list)  # by size

    def take(self, shape: Sequence[int], dtype: Any, strides: Any = None) -> np.ndarray:
        """An array with no gaps. Its block is free again once nothing refers to it."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not (free := self._free[size]):
            block = aligned(max(size, 1), dtype=np.uint8)
            free.append(start := block.ctypes.data)
            insort(self._starts, start)
            self._blocks[start] = block
        start, layout = free.pop(), {"shape": tuple(shape), "strides": strides, "version": 3}
        layout |= {"data": (start, False), "typestr": np.dtype(dtype).str}
        weakref.finalize(place := _Place(layout, self._blocks[start]), free.append, start)
        return np.asarray(place)

    def unowned(self, value: Any) -> Any:
        """The same arguments, in a form that keeps no block from being freed."""
        if type(value) in (list, tuple):
            return type(value)(map(self.unowned, value))
        if isinstance(value, dict):
            return {name: self.unowned(x) for name, x in value.items()}
        if isinstance(value, Tensor):
            return torch.from_numpy(self.unowned(value.numpy()))
        if isinstance(value, np.ndarray):
            address = (layout := value.__array_interface__)["data"][0]
            if after := bisect(self._starts, address):
                block = self._blocks[start := self._starts[after - 1]]
                if address < start + len(block):
                    return np.asarray(_Place(layout, block))
        return value
