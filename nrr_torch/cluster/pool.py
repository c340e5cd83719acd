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
from typing import Any, Generic, NamedTuple, TypeVar

from nrr_torch.errors import NrrError, NrrWarning, warn
from nrr_torch.kernels.precision import full_precision

Value = TypeVar("Value")
_POLL_SECONDS = 0.2
# After so long with no worker at work, the user is told that the cluster has no room.
_PATIENCE_SECONDS = 120
# The pool gives up after so many deaths for each worker, with no job finished between them.
_MOST_DEATHS = 3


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
        """The work's result, and the package's warnings, which the driver gives again."""
        noting = warnings.catch_warnings(record=True, action="always", category=NrrWarning)
        with noting as caught, full_precision():
            value = work()
        return value, [str(warning.message) for warning in caught if warning.category is NrrWarning]


@dataclass(eq=False)
class Job(Generic[Value]):
    """Some work and, once it is `done`, its result."""

    work: Callable[[], Value]
    done: bool = False
    value: Any = None


class _Assignment(NamedTuple):
    worker: Any  # a Ray actor
    job: Job[Any] | None  # None for a new worker that has yet to answer


class Pool:
    """So many workers, each with these Ray resources, on a cluster of so many machines."""

    def __init__(
        self, ray: ModuleType, size: int, resources: dict[str, int], machines: int
    ) -> None:
        self.size = size
        self.machines = machines
        self._ray = ray
        self._actor_class = ray.remote(**resources)(_Worker)
        self._idle: list[Any] = []
        self._busy: dict[Any, _Assignment] = {}  # by Ray's reference to the coming result
        self._queue: deque[Job[Any]] = deque()
        self._deaths_in_a_row = 0
        self._warnings_given: set[str] = set()
        for _ in range(size):
            self._recruit()

    def _recruit(self) -> None:
        # A worker gets no job until it has answered: a busy cluster may never find it room.
        worker = self._actor_class.remote()
        answer = worker.run.remote(int)  # any call will do, and this one needs no import
        self._busy[answer] = _Assignment(worker, job=None)

    def share(self, value: Value) -> Shared[Value]:
        """Put a large value where every worker can fetch it."""
        return Shared(self._ray.put(value))

    def submit(self, work: Callable[[], Value]) -> Job[Value]:
        """Queue some work, which may be run more than once."""
        job = Job(work)
        self._queue.append(job)
        self._dispatch()
        return job

    def _dispatch(self) -> None:
        while self._idle and self._queue:
            worker = self._idle.pop(0)
            job = self._queue.popleft()
            reference = worker.run.remote(job.work)
            self._busy[reference] = _Assignment(worker, job)

    def result(self, job: Job[Value], check: Callable[[], None] = lambda: None) -> Value:
        """Wait for a job, and keep the others moving. `check` may raise to end the wait."""
        began = time.monotonic()
        while not job.done:
            ready, _ = self._ray.wait(list(self._busy), timeout=_POLL_SECONDS)
            # A scheduler that stops this process stops the workers too, which is no failure.
            check()
            for reference in ready:
                self._collect(reference)
            self._dispatch()
            at_work = any(assignment.job for assignment in self._busy.values())
            if self._queue and not at_work and time.monotonic() - began > _PATIENCE_SECONDS:
                self._warn_once("Still waiting for the Ray cluster to have room for a worker.")
        return job.value

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings_given:
            self._warnings_given.add(message)
            warn(message)

    def _collect(self, reference: Any) -> None:
        """Take a worker's result, raise its error, or replace it if it died."""
        worker, job = self._busy.pop(reference)
        try:
            value, messages = self._ray.get(reference)
        except self._ray.exceptions.RayTaskError as error:
            if isinstance(error.cause, NrrError):
                raise error.cause from None
            raise ClusterError(f"A Ray worker failed: {error.cause!r}.") from error
        except self._ray.exceptions.RayError as error:
            self._replace(worker, job, error)
            return
        self._idle.append(worker)
        if job:
            job.value = value
            job.done = True
            self._deaths_in_a_row = 0
        for message in messages:
            self._warn_once(message)

    def _replace(self, worker: Any, job: Job[Any] | None, error: Exception) -> None:
        """Recruit a worker for one that died, and put its job at the front of the queue."""
        self._ray.kill(worker)
        self._deaths_in_a_row += 1
        if self._deaths_in_a_row > _MOST_DEATHS * self.size:
            raise ClusterError(
                f"Ray's workers died {self._deaths_in_a_row} times in a row. See that every "
                f"machine has enough memory, and the same nrr-torch. Ray says: {error}"
            ) from error
        if job:
            self._queue.appendleft(job)
        self._recruit()

    def close(self) -> None:
        """End every worker."""
        busy_workers = [assignment.worker for assignment in self._busy.values()]
        for worker in self._idle + busy_workers:
            with suppress(self._ray.exceptions.RayError):
                self._ray.kill(worker)
