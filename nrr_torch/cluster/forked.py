"""Workers that are forked from this process, so that they start with its imports and kernels.

Python's lock would make threads take turns at the small updates, which are a quarter of a sweep.
"""

import os
import pickle
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import cycle
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn

import torch

from nrr_torch.cluster.pool import ClusterError, Job, Shared, Value, Worker
from nrr_torch.errors import NrrError, warn

_POLL_SECONDS = 0.1
_inherited: Any = None  # in a worker


class _Inherited(Shared[Value]):
    def get(self) -> Value:
        return _inherited


class Forked:
    """They take turns at the jobs, one each at a time. Only one value can be shared with them."""

    def __init__(self, size: int) -> None:
        self.size, self._workers = size, dict[Connection, int]()
        self._busy: dict[Job[Any], Connection] = {}

    def share(self, value: Value) -> Shared[Value]:
        """Start the workers."""
        for _ in range(self.size):
            ours, theirs = Pipe()
            # Python warns of forks beside threads, but the workers use nothing that those hold.
            with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                if not (process := os.fork()):
                    _serve(theirs, [ours, *self._workers], value)
            self._workers[ours] = process
        self._turns = cycle(self._workers)
        return _Inherited(None)

    def submit(self, work: Callable[[], Value]) -> Job[Value]:
        self._busy[job := Job(work)] = worker = next(self._turns)
        # A connection's own pickler would send tensors through shared memory, which may be scarce.
        with suppress(OSError):
            worker.send_bytes(pickle.dumps(work))
        return job

    def result(self, job: Job[Value], check: Callable[[], None] = lambda: None) -> Value:
        """Wait for a job. `check` may raise to end the wait."""
        worker = self._busy.pop(job)
        while not worker.poll(_POLL_SECONDS):
            check()
        try:
            outcome = pickle.loads(worker.recv_bytes())
        except (EOFError, OSError) as error:
            check()
            raise ClusterError(
                "A process that moved some of the chains has died, perhaps for lack of memory. "
                "With --threads 1 there are no such processes."
            ) from error
        if isinstance(outcome, Exception):
            raise outcome
        for message in outcome[1]:
            warn(message)
        return outcome[0]

    def close(self) -> None:
        for worker, process in self._workers.items():
            worker.close()
            with suppress(OSError):
                os.kill(process, signal.SIGKILL)
                os.waitpid(process, 0)


def _serve(parent: Connection, others: list[Connection], value: Any) -> NoReturn:
    """Until the parent's end of the pipe closes, as it does if the parent is killed."""
    global _inherited
    try:
        _inherited = value
        # Torch's pool of threads stayed behind in the parent.
        torch.set_num_threads(1)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        for each in others:
            each.close()
        while work := parent.recv_bytes():
            outcome: object
            try:
                outcome = Worker().run(pickle.loads(work))
            except NrrError as error:
                outcome = error
            except Exception as error:
                outcome = ClusterError(
                    f"A process that moved some of the chains failed: {error!r}."
                )
            parent.send_bytes(pickle.dumps(outcome))
    finally:
        os._exit(0)
