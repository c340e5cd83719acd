"""A plain pool of threads for kernels that release the GIL.

Numba's own `prange` changes torch's thread count and breaks `fork`.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from nrr_torch.kernels.numba.memory import aligned
from nrr_torch.kernels.numba.tape import perform
from nrr_torch.kernels.numba.values import LANES
from nrr_torch.kernels.protocol import Main

# Waking a thread costs about as much as this many edges.
_WORTH_SHARING = 40_000
# A branch needs Python's lock a few dozen times in a sweep, so each should have this many edges for
# every branch that competes for it.
_WORTH_A_BRANCH = 40_000
Kernel = Callable[..., None]


def branch_count(threads: int, chains: int, edges: int) -> int:
    """How many equal teams should each move their own chains, of so many edges each, or 0.

    It is the most that leave no more than a quarter of the threads idle.
    """
    for count in range(min(threads, chains, math.isqrt(chains * edges // _WORTH_A_BRANCH)), 1, -1):
        if chains % count == 0 and threads % count <= threads / 4:
            return count
    return 0


class Team:
    """The calling thread and its helpers, each with scratch memory of its own."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "nrr")
        self._scratch = [aligned(0, LANES)] * threads
        self._errand: Callable[[], None] | None = None
        self._away = False
        self._helpers: list[Future[None]] = []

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
        """Run a kernel over some number of edges, with at least `rows` vectors of scratch."""
        if len(self._scratch[0]) < rows:
            self._scratch = [aligned(rows, LANES) for _ in range(self.threads)]
        own, *others = self._scratch[: 1 + edges // _WORTH_SHARING]
        counter = np.zeros(1, np.int64)
        # During an errand, the helpers are taken.
        shared = bool(others) and not self._away
        if shared:
            perform(self._start, kernel, counter, others, arguments)
        else:
            perform(np.copyto, counter, 0)
        try:
            if self._errand:
                self._run_errand(self._errand)
            perform(kernel, counter, own, *arguments)
        finally:
            if shared:
                perform(self._wait)

    def _start(
        self, kernel: Kernel, counter: np.ndarray, scratches: list[np.ndarray], arguments: Any
    ) -> None:
        # A replay that failed may have left them at work.
        self._wait()
        counter[0] = 0
        self._helpers = [self._pool.submit(kernel, counter, x, *arguments) for x in scratches]

    def _wait(self) -> None:
        while self._helpers:
            if not (helper := self._helpers.pop()).cancel():
                helper.result()

    def _run_errand(self, errand: Callable[[], None]) -> None:
        self._errand, self._away = None, True
        try:
            errand()
        finally:
            self._away = False

    def close(self) -> None:
        self._pool.shutdown()
