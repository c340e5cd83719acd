"""Chains on other processes. A job takes some of them from a position over a segment of sweeps,
and hands back what the observers would have looked at. These are then shown the sweeps in order.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from nrr_torch.chains.ensemble import Ensemble, Observer, Position, in_view, join, split
from nrr_torch.chains.recorder import Recorder
from nrr_torch.chains.sampler import Sampler
from nrr_torch.chains.turns import InTurns
from nrr_torch.cluster.pool import Job, Pool, Shared
from nrr_torch.design.problem import Problem
from nrr_torch.kernels.choose import open_kernels, torch_threads
from nrr_torch.models import model_of
from nrr_torch.models.protocol import Model
from nrr_torch.run.memory import warn_of_smaller

# A segment lasts ten times what it costs to set up and send, within these bounds.
_SECONDS, _MOST_SECONDS, _BYTES_A_SECOND = 3.0, 60.0, 2e8
_FIRST_SWEEPS = 8
MOST_BYTES = 2**27


@dataclass(frozen=True)
class Plan:
    """A segment's last sweep, and those at which to take a draw and to keep the whole state."""

    until: int
    draws: frozenset[int]
    whole: frozenset[int]


@dataclass(frozen=True)
class Segment:
    end: Position  # its seconds are those of this segment alone
    # By sweep and then by kind, and as arrays: torch is slow to pickle many small tensors.
    seen: dict[int, dict[str, dict[str, np.ndarray]]]
    total: Tensor | None  # the expected edges, summed over the draws  [pairs, subjects]
    draw_bytes: int
    overhead: float  # seconds


@lru_cache(1)
def _load(shared: Shared[Problem]) -> tuple[Model, Sampler, dict[int, int]]:
    """With, for each number of chains that a job has had, how many of them moved at once."""
    model = model_of(shared.get())
    # As in one process: a product's last digits can depend on the threads.
    with torch_threads(model.torch_threads()):
        return model, model.sampler(torch.device(model.problem.settings.device)), {}


def _arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: x.cpu().numpy().copy() for name, x in tensors.items()}


def run_segment(
    shared: Shared[Problem], numbers: range, start: Position | None, plan: Plan
) -> Segment:
    model, sampler, pieces = _load(shared)
    settings, began = model.problem.settings, time.perf_counter()
    seen, acceptance = dict[int, dict[str, dict[str, np.ndarray]]](), {}
    first = len(numbers) not in pieces

    def on_smaller(piece: int) -> None:
        pieces[len(numbers)] = piece
        warn_of_smaller(settings, piece)

    with (
        open_kernels(settings.backend, sampler.device, settings.threads) as kernels,
        torch_threads(model.torch_threads()),
    ):
        sampler.bind(kernels)
        piece = pieces.setdefault(len(numbers), len(numbers))
        chains = InTurns(sampler, numbers, piece, start, on_smaller, compile=first)
        total = chains.new_total() if plan.draws else None

        def look(chains: Ensemble) -> None:
            draw, whole = chains.sweeps in plan.draws, chains.sweeps in plan.whole
            # These stay on the device for now, since fetching them would wait for it.
            acceptance[chains.sweeps] = chains.acceptance
            if draw or whole:
                seen[chains.sweeps] = {
                    "state": _arrays(chains.tensors() if whole else {}),
                    "draw": _arrays(chains.draw()),
                    "score": _arrays(
                        {"log_likelihood": chains.log_likelihood(total if draw else None)}
                    ),
                }

        chains.advance(plan.until, [look])
        end, draw_bytes = chains.position(), sum(x.nbytes for x in chains.draw().values())
    for sweep, shares in acceptance.items():
        seen.setdefault(sweep, {})["acceptance"] = _arrays(shares)
    total = None if total is None else total.float().cpu()
    overhead = 0.0 if first else time.perf_counter() - began - end.seconds
    overhead += (0 if total is None else total.nbytes) / _BYTES_A_SECOND
    return Segment(end, seen, total, draw_bytes, overhead)


class Distributed(Ensemble):
    """All the chains of a run, `piece` to a job. `check` may raise to end a wait for the workers.

    No segment is planned to take more than `longest` seconds.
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
        self._pool, self._recorder, self._check = pool, recorder, check
        self._problem, self._pieces = pool.share(problem), split(problem.settings.chains, piece)
        self._longest = _MOST_SECONDS if longest is None else min(longest, _MOST_SECONDS)
        self._end, self._length = start, _FIRST_SWEEPS if self._longest else 1
        self._jobs: list[Job[Segment]] = []
        self._seen: dict[str, dict[str, Tensor]] = {}
        self._draw_bytes = 0
        self._totals: list[Tensor] = []

    def _plan(self, since: int) -> Plan:
        """As long as wanted, unless what it brings back would be too large."""
        state_bytes = sum(x.nbytes for x in self._end.tensors.values()) if self._end else 0
        draws, whole, size = set(), set(), 0
        for sweep in range(since + 1, min(since + self._length, self.goal) + 1):
            if self._recorder.keeps(sweep):
                draws.add(sweep)
                size += self._draw_bytes
            if self._recorder.keeps_whole(sweep) or in_view(sweep, self.goal):
                whole.add(sweep)
                size += state_bytes
            if size > MOST_BYTES:
                break
        return Plan(sweep, frozenset(draws), frozenset(whole))

    def _send(self) -> None:
        plan = self._plan(self._end.sweeps if self._end else 0)
        for numbers in self._pieces:
            start = None
            if self._end:
                # A slice would be pickled with all that it is a slice of.
                own = {name: x.clone() for name, x in self._end.of(numbers).tensors.items()}
                start = Position(self._end.sweeps, 0.0, own)
            self._jobs.append(
                self._pool.submit(partial(run_segment, self._problem, numbers, start, plan))
            )

    def move(self, observers: Sequence[Observer] = ()) -> None:
        if not self._jobs:
            self._send()
        segments = [self._pool.result(job, self._check) for job in self._jobs]
        self._jobs, ends = [], [segment.end for segment in segments]
        busy = [end.seconds for end in ends]
        seconds, until = max(*busy, sum(busy) / self._pool.size), ends[0].sweeps
        each = seconds / (until - self.sweeps)
        self._end = Position(until, self.seconds + seconds, join([end.tensors for end in ends]))
        wanted = max(_SECONDS, 10 * max(segment.overhead for segment in segments))
        self._length = max(1, int(min(wanted, self._longest) / max(each, 1e-6)))
        self._draw_bytes = sum(segment.draw_bytes for segment in segments)
        # The workers go on while the observers catch up.
        if until < self.goal:
            self._send()
        self._totals = [segment.total for segment in segments if segment.total is not None]
        while self.sweeps < until:
            self.sweeps += 1
            parts = [segment.seen[self.sweeps] for segment in segments]
            self._seen = {
                kind: {
                    name: torch.from_numpy(np.concatenate([part[kind][name] for part in parts]))
                    for name in names
                }
                for kind, names in parts[0].items()
            }
            self.acceptance = self._seen["acceptance"]
            for observer in observers:
                observer(self)
            self.seconds += each

    def tensors(self) -> dict[str, Tensor]:
        return self._seen["state"]

    def draw(self) -> dict[str, Tensor]:
        return self._seen["draw"]

    def log_likelihood(self, total: Tensor | None = None) -> Tensor:
        # A segment's sums come whole, at its first draw. Nothing reads the total before its end.
        while total is not None and self._totals:
            total += self._totals.pop(0)
        return self._seen["score"]["log_likelihood"]

    def new_total(self) -> Tensor | None:
        return torch.zeros(self._totals[0].shape, dtype=torch.float64) if self._totals else None

    def check(self) -> None:
        """The workers have."""

    def position(self) -> Position:
        assert self._end and self._end.sweeps == self.sweeps
        return self._end
