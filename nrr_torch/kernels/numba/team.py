"""A plain pool of threads for kernels that release the GIL.

Numba's own `prange` changes torch's thread count and breaks `fork`.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from nrr_torch.kernels.numba.values import LANES
from nrr_torch.kernels.protocol import Main

# Waking a thread costs about as much as this many edges.
_WORTH_SHARING = 40_000


def aligned(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Team:
    """The calling thread and its helpers, each with scratch memory of its own."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "nrr")
        self._scratch = [aligned(0, LANES)] * threads
        self._errand: Callable[[], None] | None = None
        self._away = False

    def with_errand(self, work: Callable[[], Main], errand: Callable[[], None]) -> Main:
        """Do `work`. The calling thread runs `errand` while the helpers start on its first kernel.

        It does so with no helpers too, so the order of random numbers is the same for any team.
        """
        self._errand = errand
        try:
            return work()
        finally:
            self._errand = None

    def run(self, kernel: Callable[..., None], edges: int, rows: int, *arguments: Any) -> None:
        """Run a kernel over some number of edges, with at least `rows` vectors of scratch."""
        if len(self._scratch[0]) < rows:
            self._scratch = [aligned(rows, LANES) for _ in range(self.threads)]
        counter = np.zeros(1, np.int64)
        # During an errand, the helpers' scratch is taken.
        own, *others = self._scratch[: 1 if self._away else 1 + edges // _WORTH_SHARING]
        helpers = [self._pool.submit(kernel, counter, scratch, *arguments) for scratch in others]
        try:
            if self._errand:
                self._run_errand(self._errand)
            kernel(counter, own, *arguments)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def _run_errand(self, errand: Callable[[], None]) -> None:
        self._errand, self._away = None, True
        try:
            errand()
        finally:
            self._away = False

    def close(self) -> None:
        self._pool.shutdown()
