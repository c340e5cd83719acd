"""Threads that each replay the sweeps of their own chains, a little ahead of whoever asks for them.

A sweep depends only on its state and its number, so one that is made early is the same, and one
that is never asked for does no harm. The threads wait neither for each other nor for observers.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.ensemble import split
from nrr_torch.chains.graph import GraphedSweeps
from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler
from nrr_torch.kernels.protocol import Branch

# Waking the caller disturbs a thread, so sweeps are handed over some at a time: up to so many,
# within so many bytes. So many such segments are under way at once.
_SWEEPS, _BYTES, _SEGMENTS = 8, 2**23, 3


class _Segment(NamedTuple):
    states: dict[str, Tensor]  # [sweeps, chains, ...]
    jobs: list[Future[list[Acceptance]]]


class _Share:
    """The chains at some places in a batch, with their thread and their graphs."""

    def __init__(self, sampler: Sampler, start: ChainState, places: range, branch: Branch) -> None:
        (own := copy(sampler)).bind(branch.kernels)
        self.thread, self._sampler = branch.thread, own
        self._places = slice(places.start, places.stop)
        self._graphs = GraphedSweeps(own, places, self._part(start))
        self._now = {name: x.numpy() for name, x in self._graphs.state.tensors().items()}

    def _part(self, state: ChainState) -> ChainState:
        return self._sampler.state({name: x[self._places] for name, x in state.tensors().items()})

    @torch.inference_mode()
    def move(
        self, start: ChainState | None, numbers: range, sweeps: range, states: dict[str, Tensor]
    ) -> list[Acceptance]:
        """Fill in its part of `states`, from `start` or else from where it last stopped."""
        if start:
            self._graphs.write(self._part(start))
        homes, reports = {name: x.numpy()[:, self._places] for name, x in states.items()}, []
        for at, number in enumerate(sweeps):
            reports.append(self._graphs.replay(numbers[self._places], number))
            for name, values in self._now.items():
                homes[name][at] = values
        return reports


class SweepsAhead:
    """Replays on the CPU, with the chains shared equally among the branches."""

    def __init__(self, sampler: Sampler, start: ChainState, branches: Sequence[Branch]) -> None:
        self._sampler, self._like = sampler, start.tensors()
        chains = len(next(iter(self._like.values())))
        self._shares = [
            _Share(sampler, start, places, branch)
            for places, branch in zip(split(chains, chains // len(branches)), branches, strict=True)
        ]
        self._length = min(_SWEEPS, 1 + _BYTES // sum(x.nbytes for x in self._like.values()))
        self._coming, self._ready = deque[_Segment](), deque[tuple[ChainState, Acceptance]]()
        self._last: ChainState | None = None
        self._expected, self._unsent = (range(0), 0), 0

    def _send(self, start: ChainState | None, numbers: range, count: int) -> None:
        sweeps = range(self._unsent, self._unsent + count)
        states = {name: x.new_empty(count, *x.shape) for name, x in self._like.items()}
        jobs = [x.thread.submit(x.move, start, numbers, sweeps, states) for x in self._shares]
        self._coming.append(_Segment(states, jobs))
        self._unsent = sweeps.stop

    def _unpack(self, segment: _Segment) -> Iterator[tuple[ChainState, Acceptance]]:
        reports = zip(*(job.result() for job in segment.jobs), strict=True)
        for parts, *fields in zip(reports, *segment.states.values(), strict=True):
            state = self._sampler.state(dict(zip(segment.states, fields, strict=True)))
            yield state, {move: torch.cat([x[move] for x in parts]) for move in parts[0]}

    @torch.inference_mode()
    def __call__(
        self, state: ChainState, numbers: range, number: int, goal: int = 0
    ) -> tuple[ChainState, Acceptance]:
        """As `Replays` says. The threads go ahead only of a caller who goes on from the last."""
        last, self._last, goal = self._last, None, max(goal, number)
        if state is not last or (numbers, number) != self._expected:
            # Batches that take turns come here at every sweep.
            self._coming.clear()
            self._ready.clear()
            self._unsent, goal = number, number
            self._send(state, numbers, 1)
        if not self._ready:
            while len(self._coming) < _SEGMENTS and self._unsent <= goal:
                self._send(None, numbers, min(self._length, goal + 1 - self._unsent))
            self._ready.extend(self._unpack(self._coming.popleft()))
        self._last, acceptance = self._ready.popleft()
        self._expected = numbers, number + 1
        return self._last, acceptance
