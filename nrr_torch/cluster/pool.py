"""Workers that take jobs from a queue. The job of one that dies goes to another.

They are Ray actors, not tasks, because a process cannot change its GPU once it has used it. But
they keep nothing that a job needs, so any can be lost.
"""

import time
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any, Generic, TypeVar

from nrr_torch.errors import NrrError, NrrWarning, warn

Value = TypeVar("Value")
_POLL_SECONDS, _PATIENCE_SECONDS = 0.2, 120


class ClusterError(NrrError):
    """The workers failed. What they had handed back before is sound."""


@dataclass(frozen=True)
class Shared(Generic[Value]):
    """A large value that is sent to each worker once, however many jobs it is given to."""

    reference: Any

    def get(self) -> Value:
        return _fetch(self.reference)


@lru_cache(1)
def _fetch(reference: Any) -> Any:
    import ray

    return ray.get(reference)


class _Worker:
    def run(self, work: Callable[[], Any]) -> tuple[Any, list[str]]:
        with warnings.catch_warnings(record=True, action="always", category=NrrWarning) as caught:
            value = work()
        return value, [str(each.message) for each in caught if each.category is NrrWarning]


@dataclass(eq=False)
class Job(Generic[Value]):
    work: Callable[[], Value]
    outcome: tuple[Value] | None = None


class Pool:
    """So many workers, each with these Ray resources, on a cluster of so many machines."""

    def __init__(
        self, ray: ModuleType, size: int, resources: dict[str, int], machines: int
    ) -> None:
        self.size, self.machines, self._ray = size, machines, ray
        self._kind = ray.remote(**resources)(_Worker)
        self._idle: list[Any] = []
        self._busy: dict[Any, tuple[Any, Job[Any] | None]] = {}
        self._queue: deque[Job[Any]] = deque()
        self._deaths, self._warned = 0, set[str]()
        for _ in range(size):
            self._recruit()

    def _recruit(self) -> None:
        # A worker gets no job until it has answered: a busy cluster may never find it room.
        worker = self._kind.remote()
        self._busy[worker.run.remote(int)] = worker, None

    def share(self, value: Value) -> Shared[Value]:
        return Shared(self._ray.put(value))

    def submit(self, work: Callable[[], Value]) -> Job[Value]:
        """`work` may be run more than once."""
        self._queue.append(job := Job(work))
        self._dispatch()
        return job

    def _dispatch(self) -> None:
        while self._idle and self._queue:
            worker, job = self._idle.pop(0), self._queue.popleft()
            self._busy[worker.run.remote(job.work)] = worker, job

    def result(self, job: Job[Value], check: Callable[[], None] = lambda: None) -> Value:
        """Wait for a job, and keep the others moving. `check` may raise to end the wait."""
        began = time.monotonic()
        while job.outcome is None:
            ready, _ = self._ray.wait(list(self._busy), timeout=_POLL_SECONDS)
            # A scheduler that stops this process stops the workers too, which is no failure.
            check()
            for reference in ready:
                self._collect(reference)
            self._dispatch()
            working = any(job for _, job in self._busy.values())
            if self._queue and not working and time.monotonic() - began > _PATIENCE_SECONDS:
                self._warn("Still waiting for the Ray cluster to have room for a worker.")
        return job.outcome[0]

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _collect(self, reference: Any) -> None:
        (worker, job), errors = self._busy.pop(reference), self._ray.exceptions
        try:
            value, messages = self._ray.get(reference)
        except errors.RayTaskError as error:
            if isinstance(error.cause, NrrError):
                raise error.cause from None
            raise ClusterError(f"A Ray worker failed: {error.cause!r}.") from error
        except errors.RayError as error:
            self._replace(worker, job, error)
            return
        self._idle.append(worker)
        if job:
            job.outcome, self._deaths = (value,), 0
        for message in messages:
            self._warn(message)

    def _replace(self, worker: Any, job: Job[Any] | None, error: Exception) -> None:
        self._ray.kill(worker)
        self._deaths += 1
        if self._deaths > 3 * self.size:
            raise ClusterError(
                f"Ray's workers died {self._deaths} times in a row. See that every machine has "
                f"enough memory, and the same nrr-torch. Ray says: {error}"
            ) from error
        if job:
            self._queue.appendleft(job)
        self._recruit()

    def close(self) -> None:
        for worker in [*self._idle, *(worker for worker, _ in self._busy.values())]:
            with suppress(self._ray.exceptions.RayError):
                self._ray.kill(worker)
