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

_CACHE_LINE = 64  # bytes


def aligned(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


@dataclass(eq=False)
class _Place:
    """An address with a shape, of which NumPy makes an array. That array's views keep it alive."""

    __array_interface__: dict[str, Any]
    block: np.ndarray  # the memory at that address, which this keeps alive in turn


class Pool:
    """Memory that is lent to one temporary after another, and so stays in the cache."""

    def __init__(self) -> None:
        self._blocks: dict[int, np.ndarray] = {}  # by address
        self._addresses: list[int] = []  # of all the blocks, in order
        self._free: dict[int, list[int]] = defaultdict(list)  # addresses, by size in bytes

    def take(self, shape: Sequence[int], dtype: Any, strides: Any = None) -> np.ndarray:
        """Borrow an array with no gaps. Its block is free again once nothing refers to it."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        free = self._free[size]
        address = free.pop() if free else self._add_block(size)
        interface = {
            "data": (address, False),  # False: it is not read-only
            "shape": tuple(shape),
            "strides": strides,
            "typestr": np.dtype(dtype).str,
            "version": 3,
        }
        place = _Place(interface, self._blocks[address])
        weakref.finalize(place, free.append, address)
        return np.asarray(place)

    def _add_block(self, size: int) -> int:
        block = aligned(max(size, 1), dtype=np.uint8)
        address = block.ctypes.data
        self._blocks[address] = block
        insort(self._addresses, address)
        return address

    def _block_at(self, address: int) -> np.ndarray | None:
        """The block that holds this address, if any does."""
        blocks_before = bisect(self._addresses, address)
        if blocks_before == 0:
            return None
        start = self._addresses[blocks_before - 1]
        block = self._blocks[start]
        return block if address < start + len(block) else None

    def unowned(self, value: Any) -> Any:
        """The same arguments, in a form that does not keep their blocks from being lent again."""
        if type(value) in (list, tuple):
            return type(value)(self.unowned(item) for item in value)
        if isinstance(value, dict):
            return {name: self.unowned(item) for name, item in value.items()}
        if isinstance(value, Tensor):
            return torch.from_numpy(self.unowned(value.numpy()))
        if isinstance(value, np.ndarray):
            interface = value.__array_interface__
            address, _ = interface["data"]
            block = self._block_at(address)
            if block is not None:
                return np.asarray(_Place(interface, block))
        return value
