"""Threads that each replay the sweeps of their own chains, a little ahead of whoever asks for them.

A sweep depends only on its state and its number, so one that is made early is the same, and one
that is never asked for does no harm. The threads wait neither for each other nor for observers.

The caller asks for one sweep at a time, but waking it disturbs a thread. So the threads are given
a segment of several sweeps, and the caller is served from the oldest segment while they fill the
next ones:

    ordered -> under way (`_under_way`) -> finished (`_ready`) -> handed to the caller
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

# A segment has up to so many sweeps, whose states take about so many bytes at most.
_SEGMENT_SWEEPS = 8
_SEGMENT_BYTES = 2**23
_SEGMENTS_UNDER_WAY = 3


class _Segment(NamedTuple):
    """Consecutive sweeps of all the chains, which the threads are filling in."""

    sweeps: range
    states: dict[str, Tensor]  # each field after each sweep  [sweeps, chains, ...]
    jobs: list[Future[list[Acceptance]]]  # one for each thread, with a report for each sweep


class _Share:
    """One thread's share of a batch: the chains at some places in it, and their graphs."""

    def __init__(self, sampler: Sampler, start: ChainState, places: range, branch: Branch) -> None:
        self.thread = branch.thread
        self._sampler = copy(sampler)
        self._sampler.bind(branch.kernels)
        self._places = slice(places.start, places.stop)
        self._graphs = GraphedSweeps(self._sampler, places, self._own_chains(start))
        # Views on the state that the graphs overwrite at each replay.
        self._current = {
            name: values.numpy() for name, values in self._graphs.state.tensors().items()
        }

    def _own_chains(self, state: ChainState) -> ChainState:
        tensors = {name: values[self._places] for name, values in state.tensors().items()}
        return self._sampler.state(tensors)

    @torch.inference_mode()
    def fill(
        self, states: dict[str, Tensor], numbers: range, sweeps: range, start: ChainState | None
    ) -> list[Acceptance]:
        """Make these sweeps, and copy each one's state to this share's places in `states`.

        `numbers` are those of the whole batch. With no `start`, go on from the last sweep made.
        """
        if start is not None:
            self._graphs.write(self._own_chains(start))
        destinations = {name: values.numpy()[:, self._places] for name, values in states.items()}
        reports = []
        for row, sweep in enumerate(sweeps):
            reports.append(self._graphs.replay(numbers[self._places], sweep))
            for name, values in self._current.items():
                destinations[name][row] = values
        return reports


class SweepsAhead:
    """Replays on the CPU, with the chains shared equally among the branches."""

    def __init__(self, sampler: Sampler, start: ChainState, branches: Sequence[Branch]) -> None:
        self._sampler = sampler
        self._template = start.tensors()  # for the fields' shapes and types
        chains = len(next(iter(self._template.values())))
        places_by_branch = split(chains, chains // len(branches))
        self._shares = [
            _Share(sampler, start, places, branch)
            for places, branch in zip(places_by_branch, branches, strict=True)
        ]
        state_bytes = sum(values.nbytes for values in self._template.values())
        self._segment_length = min(_SEGMENT_SWEEPS, 1 + _SEGMENT_BYTES // state_bytes)

        self._under_way: deque[_Segment] = deque()
        self._ready: deque[tuple[ChainState, Acceptance]] = deque()
        self._first_not_ordered = 0
        # A caller who goes on from the last sweep gives this state, these chains and this sweep.
        self._expected_state: ChainState | None = None
        self._expected_numbers = range(0)
        self._expected_sweep = 0

    @torch.inference_mode()
    def __call__(
        self, state: ChainState, numbers: range, number: int, goal: int = 0
    ) -> tuple[ChainState, Acceptance]:
        """Make sweep `number` of the chains `numbers`, and perhaps start on those up to `goal`."""
        goes_on = (
            state is self._expected_state
            and numbers == self._expected_numbers
            and number == self._expected_sweep
        )
        # If this call fails, the next must start again from the state that it is given.
        self._expected_state = None

        if not goes_on:
            self._restart(state, numbers, number)
        elif not self._ready:
            self._order_up_to(max(goal, number), numbers)
        if not self._ready:
            self._ready.extend(self._wait_for(self._under_way.popleft()))

        new_state, acceptance = self._ready.popleft()
        self._expected_state = new_state
        self._expected_numbers = numbers
        self._expected_sweep = number + 1
        return new_state, acceptance

    def _restart(self, state: ChainState, numbers: range, sweep: int) -> None:
        """Drop the sweeps that were made ahead, and order a single one from this state.

        Batches that take turns come here at every sweep, so any more would be wasted.
        """
        self._under_way.clear()
        self._ready.clear()
        self._order(range(sweep, sweep + 1), numbers, start=state)

    def _order_up_to(self, last_sweep: int, numbers: range) -> None:
        """Keep the threads supplied with segments, none of which goes past `last_sweep`."""
        while len(self._under_way) < _SEGMENTS_UNDER_WAY and self._first_not_ordered <= last_sweep:
            first = self._first_not_ordered
            stop = min(first + self._segment_length, last_sweep + 1)
            self._order(range(first, stop), numbers, start=None)

    def _order(self, sweeps: range, numbers: range, start: ChainState | None) -> None:
        """Have every thread make these sweeps, once it has made those that were ordered before."""
        states = {
            name: values.new_empty(len(sweeps), *values.shape)
            for name, values in self._template.items()
        }
        jobs = [
            share.thread.submit(share.fill, states, numbers, sweeps, start)
            for share in self._shares
        ]
        self._under_way.append(_Segment(sweeps, states, jobs))
        self._first_not_ordered = sweeps.stop

    def _wait_for(self, segment: _Segment) -> Iterator[tuple[ChainState, Acceptance]]:
        """Each sweep's state and report, once every thread has filled in its share."""
        reports_by_share = [job.result() for job in segment.jobs]
        fields = {name: values.unbind() for name, values in segment.states.items()}
        for row in range(len(segment.sweeps)):
            state = self._sampler.state({name: values[row] for name, values in fields.items()})
            reports = [reports[row] for reports in reports_by_share]
            acceptance = {
                move: torch.cat([report[move] for report in reports]) for move in reports[0]
            }
            yield state, acceptance
