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
    # Each of n branches has chains * edges / n edges, and needs n * _WORTH_A_BRANCH.
    most_worthwhile = math.isqrt(chains * edges // _WORTH_A_BRANCH)
    for count in range(min(threads, chains, most_worthwhile), 1, -1):
        idle_threads = threads % count
        if chains % count == 0 and idle_threads <= threads / 4:
            return count
    return 0


class Team:
    """The calling thread and its helpers, each with scratch memory of its own."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "nrr")
        self._scratch = [aligned(0, LANES)] * threads
        self._helpers: list[Future[None]] = []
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
        # During an errand, the helpers are taken.
        shared = bool(helpers_scratch) and not self._on_errand
        # Either way the counter is cleared through `perform`, so that a replay clears it too.
        if shared:
            perform(self._start_helpers, kernel, counter, helpers_scratch, arguments)
        else:
            perform(np.copyto, counter, 0)
        try:
            if self._errand:
                self._run_errand(self._errand)
            perform(kernel, counter, own_scratch, *arguments)
        finally:
            if shared:
                perform(self._wait_for_helpers)

    def _start_helpers(
        self, kernel: Kernel, counter: np.ndarray, scratches: list[np.ndarray], arguments: Any
    ) -> None:
        # A replay that failed may have left them at work.
        self._wait_for_helpers()
        counter[0] = 0
        self._helpers = [
            self._pool.submit(kernel, counter, scratch, *arguments) for scratch in scratches
        ]

    def _wait_for_helpers(self) -> None:
        while self._helpers:
            helper = self._helpers.pop()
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
