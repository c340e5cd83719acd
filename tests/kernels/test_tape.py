"""Tapes. What a replay should give is taken from the same work, done plainly."""

from contextlib import closing

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.chains.batch import Chains
from nrr_torch.kernels.numba import backend
from nrr_torch.kernels.numba.backend import NumbaKernels
from nrr_torch.kernels.numba.tape import empty, perform, record
from nrr_torch.models.latent.sweep import PERIOD
from nrr_torch.results.results import analysis_of
from tests.kernels.sweeps import CHAINS, KINDS, assert_same, sampler_on, small_problem

pytestmark = pytest.mark.slow

WORK = {
    "numbers on either side": lambda x: (1 - x) * 0.3 + 2 / x - x / 7,
    "views and copies": lambda x: x.mT.flatten().view(-1, 4)[1:].contiguous().square().neg_(),
    "mixed types": lambda x: (x * 9).long() * x + (x.double() * x).float() + (x < 0.4) * x,
    "whole numbers": lambda x: (x * 99).long() / 7 + (x * 9).long() * 0.1,
    "options": lambda x: x.add(x, alpha=0.3).clamp(max=0.9).sum(1, keepdim=True).log().exp(),
    "joins": lambda x: torch.cat([torch.cat([x, x != 0], 1), torch.stack([x, x], 2).flatten(1)]),
    "choices": lambda x: torch.where(x > 0.5, x, 0.0).gather(1, x.argsort(1))[:, [2, 0]],
    "broadcasts": lambda x: (x[:, None] - x[:, :1]) * x[0] / x[..., None, 2:3] + x.mT[0, 1],
    "strides": lambda x: (x.mT * x.mT[:1]).mT[:, ::2].abs() - x[:, ::2].index_select(0, ROWS),
    "limits": lambda x: (x - 0.5).log().clamp(min=-2.0).clamp(max=-1.0) + (1 / (x < 0.9)).neg(),
    "tests for equality": lambda x: torch.where((x - 0.5).sqrt() != 0, x, torch.ones_like(x)),
    "padding": lambda x: torch.nn.functional.pad(x, (0, 1)).cumsum(1) - x.mean(1, keepdim=True),
    "assignments": lambda x: assigned(x.new_zeros(x.shape), x),
    "truth values": lambda x: (x < 0.5) * (x != 0) + (x < 0.1),
    "nothing": lambda x: torch.cat([x[:, :0] * 2, x], 1),
}
ROWS = torch.tensor([3, 0, 0, 1])


def assigned(out, x):
    out[..., 1:] = x[:, :-1]
    out[0, :] = 2.0
    out[ROWS[:2]] += x[:2]
    return out.mul_(x).sub_(1)


# Rows that are shorter than a vector, and rows of whole vectors and a rest.
@pytest.mark.parametrize("length", [5, 37])
@pytest.mark.parametrize("name", WORK)
def test_a_replay_gives_the_bits_of_the_work_itself_for_new_values(name, length):
    given, results = torch.rand(4, length), []
    [replay] = record([lambda: results.append(WORK[name](given))])
    for _ in range(3):
        expected = WORK[name](given.uniform_())
        replay()
        torch.testing.assert_close(results[0], expected, rtol=0, atol=0, equal_nan=True)


def test_a_temporary_gives_up_its_memory_but_not_while_a_view_of_it_is_in_use():
    given, places, results = np.ones(6, np.float32), set(), []

    def work():
        perform(np.multiply, given, 2, first := empty([6]))
        view = torch.from_numpy(first.reshape(2, 3)[1:])[0]
        del first
        for _ in range(20):
            perform(np.multiply, given, 5, later := empty([6]))
            places.add(later.ctypes.data)
        results.append(view + 1)

    [replay] = record([work])
    given[:] = 3
    replay()
    assert results[0].tolist() == [7, 7, 7]
    assert len(places) == 2


@pytest.mark.parametrize("read", [bool, float, torch.Tensor.item, torch.Tensor.tolist])
def test_work_that_depends_on_a_value_is_refused(read):
    with pytest.raises(RuntimeError, match="reads a value"):
        record([lambda: read(torch.ones(()))])


@pytest.fixture
def chains():
    with closing(NumbaKernels(1)) as first, closing(NumbaKernels(2)) as second:
        yield lambda kind: [
            Chains(sampler_on(small_problem(kind), kernels), CHAINS, compile=False)
            for kernels in (first, second)
        ]


@pytest.mark.parametrize("kind", KINDS)
def test_chains_that_turn_to_replays_keep_their_draws(chains, kind, monkeypatch):
    plain, replayed = chains(kind)
    for number in range(3 * PERIOD):
        plain.move()
        replayed.move()
        assert_same(replayed.state, plain.state, 0)
        torch.testing.assert_close(replayed.acceptance, plain.acceptance, rtol=0, atol=0)
        if number == 2:
            replayed.goal = 1000
        elif number == 3:
            monkeypatch.setattr(replayed.sampler, "sweep", lambda *_: pytest.fail("No replay."))


@pytest.mark.filterwarnings("ignore:NOT CONVERGED", "error:.*captured for replay")
@pytest.mark.parametrize(("model", "tapes"), [("calibrated", 1), ("paper", 1), ("marginal", 0)])
def test_a_long_fit_has_the_draws_that_it_would_without_tapes(model, tapes, monkeypatch):
    cohort, made = small_problem("default").cohort, []
    options = {"model": model, "warmup": 196, "draws": 4, "thin": 1, "progress": False}
    options |= {"rank": 2, "dictionary": 3} if tapes else {}
    monkeypatch.setattr(backend, "record", lambda works: made.append(works) or record(works))
    taped = nrr.fit(cohort, "x", **options)
    monkeypatch.setattr(NumbaKernels, "worth_capturing", lambda *_: False)
    plain = nrr.fit(cohort, "x", **options)
    draws = (analysis_of(fit).posterior.record.draws for fit in (taped, plain))
    torch.testing.assert_close(*draws, rtol=0, atol=0)
    assert len(made) == tapes


def test_a_step_that_the_tape_misses_gives_way_to_plain_sweeps(chains, monkeypatch):
    monkeypatch.setattr(backend, "_over_tiles", lambda x, axis=1: torch.from_numpy(x.sum(axis)))
    plain, fallen = chains("default")
    fallen.goal = 1000
    with pytest.warns(nrr.NrrWarning, match="a replay differed"):
        fallen.move()
    plain.move()
    assert_same(fallen.state, plain.state, 0)
