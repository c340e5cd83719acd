"""Chains on other processes.

A job moves some of the chains over a segment of sweeps, and hands back what the observers would
have looked at. The driver joins the jobs' segments, and shows its observers the sweeps in order.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.chains.ensemble import Ensemble, Observer, Position, in_view, join, split
from nrr_torch.chains.recorder import Recorder
from nrr_torch.chains.sampler import Acceptance, Sampler
from nrr_torch.chains.turns import InTurns
from nrr_torch.cluster.pool import Job, Pool, Shared
from nrr_torch.design.problem import Problem
from nrr_torch.kernels.choose import open_kernels, torch_threads
from nrr_torch.models import model_of
from nrr_torch.models.protocol import Model
from nrr_torch.run.memory import warn_of_smaller

# A segment lasts so many times what it costs to set up and send, within two bounds.
_TIMES_THE_OVERHEAD = 10
_LEAST_SECONDS = 3.0
_MOST_SECONDS = 60.0
_BYTES_SENT_A_SECOND = 2e8
# The first segment is short, since nothing is yet known of a sweep's time.
_FIRST_SWEEPS = 8
# What the jobs of one segment may bring back between them.
MOST_BYTES = 2**27

# Values by name, [chains, ...]. They travel as arrays: torch is slow to pickle many small tensors.
_Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Plan:
    """What the jobs of one segment are to do."""

    until: int  # the last sweep
    draw_sweeps: frozenset[int]  # those at which a draw is kept
    state_sweeps: frozenset[int]  # those at which an observer reads the whole state


@dataclass
class Sighting:
    """What the observers may read after one sweep. What the plan does not ask for is empty."""

    acceptance: _Arrays = field(default_factory=dict)
    state: _Arrays = field(default_factory=dict)
    draw: _Arrays = field(default_factory=dict)
    score: _Arrays = field(default_factory=dict)  # the log-likelihood


@dataclass(frozen=True)
class Segment:
    """What one job hands back."""

    end: Position  # its seconds are those of this segment alone
    sightings: dict[int, Sighting]  # by sweep
    total: Tensor | None  # the expected edges, summed over the draws  [pairs, subjects]
    draw_bytes: int  # of one draw of the job's chains
    overhead: float  # the seconds that it takes to set up and to send


class _Worker(NamedTuple):
    """What a worker keeps from one job to the next."""

    model: Model
    sampler: Sampler
    pieces: dict[int, int]  # for each number of chains that a job has had, those moved at once


@lru_cache(1)
def _worker_for(shared: Shared[Problem]) -> _Worker:
    model = model_of(shared.get())
    # As in one process: a product's last digits can depend on the threads.
    with torch_threads(model.sampling_threads()):
        sampler = model.sampler(torch.device(model.problem.settings.device))
    return _Worker(model, sampler, pieces={})


def _as_arrays(tensors: dict[str, Tensor]) -> _Arrays:
    return {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}


def _joined(parts: Sequence[_Arrays]) -> dict[str, Tensor]:
    """The arrays of several jobs, as tensors of all their chains."""
    return {
        name: torch.from_numpy(np.concatenate([part[name] for part in parts])) for name in parts[0]
    }


class _Lookout:
    """A worker's observer. It notes what the plan says that the driver's observers will read."""

    def __init__(self, plan: Plan, total: Tensor | None) -> None:
        self._plan = plan
        self._total = total
        self._sightings: dict[int, Sighting] = {}
        self._acceptance: dict[int, Acceptance] = {}

    def __call__(self, chains: Ensemble) -> None:
        sweep = chains.sweeps
        # These stay on the device for now, since fetching them would wait for it.
        self._acceptance[sweep] = chains.acceptance
        sighting = Sighting()
        self._sightings[sweep] = sighting
        keeps_draw = sweep in self._plan.draw_sweeps
        reads_state = sweep in self._plan.state_sweeps
        if reads_state:
            sighting.state = _as_arrays(chains.tensors())
        if keeps_draw or reads_state:
            sighting.draw = _as_arrays(chains.draw())
            log_likelihood = chains.log_likelihood(self._total if keeps_draw else None)
            sighting.score = _as_arrays({"log_likelihood": log_likelihood})

    def sightings(self) -> dict[int, Sighting]:
        """All that it has seen, by sweep, on the host."""
        for sweep, shares in self._acceptance.items():
            self._sightings[sweep].acceptance = _as_arrays(shares)
        return self._sightings


def run_segment(
    shared: Shared[Problem], numbers: range, start: Position | None, plan: Plan
) -> Segment:
    """A worker's job: move the chains with these numbers from `start` to the plan's last sweep."""
    model, sampler, pieces = _worker_for(shared)
    settings = model.problem.settings
    began = time.perf_counter()
    is_first_job = len(numbers) not in pieces

    def on_smaller(piece: int) -> None:
        pieces[len(numbers)] = piece
        warn_of_smaller(settings, piece)

    with (
        open_kernels(settings.backend, sampler.device, settings.threads) as kernels,
        torch_threads(model.sampling_threads()),
    ):
        sampler.bind(kernels)
        piece = pieces.setdefault(len(numbers), len(numbers))
        chains = InTurns(sampler, numbers, piece, start, on_smaller, compile=is_first_job)
        total = chains.new_total() if plan.draw_sweeps else None
        lookout = _Lookout(plan, total)
        chains.advance(plan.until, [lookout])
        end = chains.position()
        draw_bytes = sum(tensor.nbytes for tensor in chains.draw().values())

    sightings = lookout.sightings()
    sending_seconds = 0.0
    if total is not None:
        total = total.float().cpu()
        sending_seconds = total.nbytes / _BYTES_SENT_A_SECOND
    # A first job compiles, which later ones will not have to.
    setup_seconds = 0.0 if is_first_job else time.perf_counter() - began - end.seconds
    return Segment(end, sightings, total, draw_bytes, overhead=setup_seconds + sending_seconds)


class Distributed(Ensemble):
    """All the chains of a run, moved by a pool's workers.

    Args:
        pool: the workers.
        problem: what is fitted.
        piece: the chains of one job.
        start: where the chains are, or None before their first sweep.
        recorder: says at which sweeps draws and whole states are kept.
        check: is called during a wait for the workers, and may raise to end it.
        longest: no segment is planned to take more seconds than this.
    """

    def __init__(
        self,
        pool: Pool,
        problem: Problem,
        piece: int,
        start: Position | None,
        recorder: Recorder,
        check: Callable[[], None],
        longest: float | None = None,
    ) -> None:
        super().__init__(start)
        self._pool = pool
        self._problem = pool.share(problem)
        self._chains_of_jobs = split(problem.settings.chains, piece)
        self._recorder = recorder
        self._check = check
        self._most_seconds = _MOST_SECONDS if longest is None else min(longest, _MOST_SECONDS)

        # The end of the last segment that came back, from which the next sets out.
        self._end = start
        self._segment_sweeps = _FIRST_SWEEPS if self._most_seconds else 1
        self._draw_bytes = 0
        self._jobs: list[Job[Segment]] = []
        # Each job's sighting of the sweep that the observers are being shown.
        self._sightings: list[Sighting] = []
        self._totals: list[Tensor] = []

    def move(self, observers: Sequence[Observer] = ()) -> None:
        if not self._jobs:
            self._submit_segment()
        segments = [self._pool.result(job, self._check) for job in self._jobs]
        self._jobs = []

        ends = [segment.end for segment in segments]
        until = ends[0].sweeps
        job_seconds = [end.seconds for end in ends]
        # With more jobs than workers, some have waited for their turn.
        seconds = max(*job_seconds, sum(job_seconds) / self._pool.size)
        sweep_seconds = seconds / (until - self.sweeps)
        self._end = Position(until, self.seconds + seconds, join([end.tensors for end in ends]))

        self._size_next_segment(segments, sweep_seconds)
        # The workers go on while the observers catch up.
        if until < self.goal:
            self._submit_segment()

        self._totals = [segment.total for segment in segments if segment.total is not None]
        while self.sweeps < until:
            self.sweeps += 1
            self._sightings = [segment.sightings[self.sweeps] for segment in segments]
            self.acceptance = _joined([sighting.acceptance for sighting in self._sightings])
            for observer in observers:
                observer(self)
            self.seconds += sweep_seconds

    def _size_next_segment(self, segments: list[Segment], sweep_seconds: float) -> None:
        overhead = max(segment.overhead for segment in segments)
        seconds = min(max(_LEAST_SECONDS, _TIMES_THE_OVERHEAD * overhead), self._most_seconds)
        self._segment_sweeps = max(1, int(seconds / max(sweep_seconds, 1e-6)))
        self._draw_bytes = sum(segment.draw_bytes for segment in segments)

    def _plan(self) -> Plan:
        """The next segment. It ends early at the goal, or if too much would have to come back."""
        done = self._end.sweeps if self._end else 0
        state = self._end.tensors if self._end else {}
        state_bytes = sum(tensor.nbytes for tensor in state.values())
        draw_sweeps = set()
        state_sweeps = set()
        bytes_back = 0
        for sweep in range(done + 1, min(done + self._segment_sweeps, self.goal) + 1):
            if self._recorder.keeps(sweep):
                draw_sweeps.add(sweep)
                bytes_back += self._draw_bytes
            if self._recorder.keeps_whole(sweep) or in_view(sweep, self.goal):
                state_sweeps.add(sweep)
                bytes_back += state_bytes
            if bytes_back > MOST_BYTES:
                break
        return Plan(sweep, frozenset(draw_sweeps), frozenset(state_sweeps))

    def _start_of(self, numbers: range) -> Position | None:
        """Where the job with these chains sets out."""
        if self._end is None:
            return None
        # A slice would be pickled with all that it is a slice of.
        tensors = {name: part.clone() for name, part in self._end.of(numbers).tensors.items()}
        return Position(self._end.sweeps, 0.0, tensors)

    def _submit_segment(self) -> None:
        plan = self._plan()
        for numbers in self._chains_of_jobs:
            work = partial(run_segment, self._problem, numbers, self._start_of(numbers), plan)
            self._jobs.append(self._pool.submit(work))

    def tensors(self) -> dict[str, Tensor]:
        return _joined([sighting.state for sighting in self._sightings])

    def draw(self) -> dict[str, Tensor]:
        return _joined([sighting.draw for sighting in self._sightings])

    def log_likelihood(self, total: Tensor | None = None) -> Tensor:
        # A segment's sums come whole, at its first draw. Nothing reads the total before its end.
        while total is not None and self._totals:
            total += self._totals.pop(0)
        return _joined([sighting.score for sighting in self._sightings])["log_likelihood"]

    def new_total(self) -> Tensor | None:
        return torch.zeros(self._totals[0].shape, dtype=torch.float64) if self._totals else None

    def check(self) -> None:
        """Nothing is left to check: the workers have refused any state that is not finite."""

    def position(self) -> Position:
        assert self._end and self._end.sweeps == self.sweeps
        return self._end
