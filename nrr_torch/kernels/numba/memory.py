"""Arrays for the kernels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_CACHE_LINE = 64  # bytes


def aligned(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def empty(shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
    """An array for a kernel to fill. It is float32 unless told, as the kernels are."""
    return np.empty(shape, dtype)
