"""A plain pool of threads for kernels that release the GIL.

Numba's own `prange` changes torch's thread count and breaks `fork`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from nrr_torch.kernels.numba.compiling import Kernel
from nrr_torch.kernels.numba.memory import aligned
from nrr_torch.kernels.numba.values import LANES
from nrr_torch.kernels.protocol import Main

# Waking a thread costs about as much as this many edges.
_WORTH_SHARING = 40_000


class Team:
    """The calling thread and its helpers, each with scratch memory of its own."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "nrr")
        self._scratch = [aligned(0, LANES)] * threads
        self._errand: Callable[[], None] | None = None
        self._on_errand = False

    def with_errand(self, work: Callable[[], Main], errand: Callable[[], None]) -> Main:
        """Do `work`. The calling thread runs `errand` while the helpers start on its first kernel.

        It does so with no helpers too, so the order of random numbers is the same for any team.
        """
        self._errand = errand
        try:
            return work()
        finally:
            self._errand = None

    def run(self, kernel: Kernel, edges: int, rows: int, *arguments: Any) -> None:
        """Run a kernel over some number of edges, with at least `rows` vectors of scratch.

        Every thread makes the same call. Before `arguments`, the kernel takes a counter from which
        to claim units of work, and its thread's scratch.
        """
        if len(self._scratch[0]) < rows:
            self._scratch = [aligned(rows, LANES) for _ in range(self.threads)]
        own_scratch, *helpers_scratch = self._scratch[: 1 + edges // _WORTH_SHARING]
        counter = np.zeros(1, np.int64)
        if self._on_errand:
            helpers_scratch = []  # the helpers are taken
        helpers = [
            self._pool.submit(kernel, counter, scratch, *arguments) for scratch in helpers_scratch
        ]
        try:
            if self._errand:
                self._run_errand(self._errand)
            kernel(counter, own_scratch, *arguments)
        finally:
            for helper in helpers:
                # One that has not yet started would find no work left.
                if not helper.cancel():
                    helper.result()

    def _run_errand(self, errand: Callable[[], None]) -> None:
        self._errand = None
        self._on_errand = True
        try:
            errand()
        finally:
            self._on_errand = False

    def close(self) -> None:
        self._pool.shutdown()
