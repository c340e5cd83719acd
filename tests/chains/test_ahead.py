"""Threads that move their own chains. What they should give is taken from plain sweeps."""

import gc
import threading
from contextlib import closing

import pytest
import torch

from nrr_torch.chains.batch import Chains
from nrr_torch.chains.capture import release_graphs
from nrr_torch.chains.graph import GraphedSweeps
from nrr_torch.chains.turns import InTurns
from nrr_torch.kernels.numba import backend, team
from nrr_torch.kernels.numba.backend import NumbaKernels
from tests.kernels.sweeps import KINDS, sampler_on, small_problem

pytestmark = pytest.mark.filterwarnings("error:.*captured for replay")
FOUR = range(3, 7)


@pytest.fixture(autouse=True)
def replays(monkeypatch):
    """The number and the thread of each. Even small problems and short runs are replayed."""
    monkeypatch.setattr(team, "_WORTH_A_BRANCH", 1)
    monkeypatch.setattr(backend, "_WORTH_RECORDING", 0)
    made, replay = [], GraphedSweeps.replay

    def noted(self, numbers, number):
        made.append((number, threading.current_thread()))
        return replay(self, numbers, number)

    monkeypatch.setattr(GraphedSweeps, "replay", noted)
    return made


@pytest.fixture
def kernels():
    with closing(NumbaKernels(2)) as two:
        yield two


def course(chains, *goals):
    seen = []
    for goal in goals:
        chains.advance(goal, [lambda each: seen.append((each.tensors(), each.acceptance))])
    return seen


def plain_course(kind, sweeps, numbers=FOUR):
    (sampler := sampler_on(small_problem(kind), NumbaKernels(1))).period = None
    return course(Chains(sampler, numbers, compile=False), sweeps)


def assert_identical(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_observers_see_the_plain_sweeps_and_may_keep_them(kind, kernels, replays):
    chains = Chains(sampler_on(small_problem(kind), kernels), FOUR, compile=False)
    assert_identical(course(chains, 3, 40, 45), plain_course(kind, 45))
    assert len({thread for _, thread in replays} - {threading.current_thread()}) == 2


@pytest.mark.slow
def test_branches_with_teams_of_their_own_make_the_plain_sweeps(monkeypatch):
    expected = plain_course("default", 20)
    monkeypatch.setattr(team, "_WORTH_SHARING", 1)
    with closing(NumbaKernels(8)) as eight:
        chains = Chains(sampler_on(small_problem("default"), eight), FOUR, compile=False)
        assert_identical(course(chains, 20), expected)


def test_threads_go_ahead_of_the_caller_but_not_beyond_the_goal(kernels, replays):
    chains = Chains(sampler_on(small_problem("paper"), kernels), FOUR, compile=False)
    replays.clear()
    chains.goal = 6
    chains.move()
    chains.move()
    kernels.close()
    assert sorted(number for number, _ in replays) == sorted([1, 2, 3, 4, 5, 6] * 2)
    assert not any(thread.is_alive() for _, thread in replays)


def test_chains_that_are_put_back_drop_the_sweeps_that_were_made_ahead(kernels):
    chains = Chains(sampler_on(small_problem("default"), kernels), FOUR, compile=False)
    chains.advance(2)
    earlier, chains.goal = chains.state, 100
    for _ in range(3):
        chains.move()
    chains.state, chains.sweeps = earlier, 2
    assert_identical(course(chains, 12), plain_course("default", 12)[2:])


@pytest.mark.slow
@pytest.mark.parametrize(("numbers", "shares"), [(FOUR, 4), (range(3), 3)])
def test_batches_that_take_turns_waste_no_sweep(kernels, replays, numbers, shares):
    turns = InTurns(sampler_on(small_problem("default"), kernels), numbers, 2, None, pytest.fail)
    replays.clear()
    assert_identical(course(turns, 10), plain_course("default", 10, numbers))
    assert len(replays) == 10 * shares


def test_threads_end_when_their_chains_are_dropped(kernels, replays):
    sampler = sampler_on(small_problem("paper"), kernels)
    Chains(sampler, FOUR, compile=False).advance(3)
    release_graphs(sampler)
    gc.collect()
    assert len({thread for _, thread in replays}) == 2
    for _, thread in replays:
        thread.join(60)
        assert not thread.is_alive()


def test_a_threads_error_reaches_the_caller_who_can_try_again(kernels, monkeypatch):
    chains = Chains(sampler_on(small_problem("paper"), kernels), FOUR, compile=False)
    faults, replay = [MemoryError("no room")], GraphedSweeps.replay

    def failing_once(self, numbers, number):
        if number == 13 and FOUR[0] in numbers and faults:
            raise faults.pop()
        return replay(self, numbers, number)

    monkeypatch.setattr(GraphedSweeps, "replay", failing_once)
    with pytest.raises(MemoryError, match="no room"):
        chains.advance(40)
    chains.sweeps = made = chains.sweeps - 1
    assert_identical(course(chains, 40), plain_course("paper", 40)[made:])


@pytest.mark.parametrize(
    ("threads", "chains", "branches"),
    [(1, 4, 0), (2, 1, 0), (2, 3, 0), (2, 4, 2), (3, 4, 0), (4, 4, 4), (6, 4, 2), (16, 4, 4)],
)
def test_chains_are_shared_equally_and_few_threads_are_left_idle(threads, chains, branches):
    assert team.branch_count(threads, chains, edges=100) == branches


def test_less_work_gets_fewer_branches():
    assert [team.branch_count(8, 8, edges) for edges in (0, 1, 2, 8)] == [0, 2, 4, 8]
