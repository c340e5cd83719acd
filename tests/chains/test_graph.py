"""Sweeps as graphs. Without a GPU, all is tested but CUDA's own capture and replay.

A replay is then stood in for by doing the captured work again. Like a graph, that work has its
phase and its buffers fixed, and can learn the sweep's number only from the device.
"""

import pytest
import torch

from nrr_torch import NrrWarning
from nrr_torch.chains.batch import Chains
from nrr_torch.chains.graph import GraphedSweeps
from nrr_torch.chains.turns import InTurns
from nrr_torch.kernels.reference import TorchKernels, TorchStream
from nrr_torch.models.latent.sweep import PERIOD
from tests.kernels.devices import needs_interpreter
from tests.kernels.sweeps import (
    CHAINS,
    CPU,
    assert_same,
    one_sweep,
    sampler_on,
    small_problem,
    start_on,
)


class Rewindable(TorchStream):
    """Torch's stream, with the two methods that a capturable backend's has."""

    def move_to(self, chains, sweep):
        self.place = chains, sweep

    def rewound(self):
        return TorchStream(11, *self.place, CPU)


class Capturable(TorchKernels):
    captured = capture = None

    def can_capture(self):
        return True

    def stream(self, seed, chains, sweep):
        rng = Rewindable(seed, chains, sweep, CPU)
        rng.move_to(chains, sweep)
        return rng


@pytest.fixture(autouse=True)
def captures(monkeypatch):
    made = []
    monkeypatch.setattr(Capturable, "capture", lambda self, works: made.append(works) or works)
    return made


def given(kind, kernels=Capturable):
    return sampler_on(small_problem(kind), kernels(CPU))


@pytest.mark.parametrize("kind", ["default", "counts, directed, in groups, two traits"])
def test_chains_move_by_replays_which_are_the_sweeps_and_leave_earlier_states_alone(
    kind, monkeypatch
):
    moving, plain = Chains(given(kind), CHAINS, compile=False), given(kind)
    seen = [(moving.state, {})]
    monkeypatch.setattr(moving, "_sweep", lambda *_: pytest.fail("A sweep was not a replay."))
    moving.advance(PERIOD + 2, [lambda each: seen.append((each.state, each.acceptance))])
    for number in range(1, PERIOD + 3):
        state, acceptance = plain.sweep(seen[number - 1][0], plain.stream(CHAINS, number), number)
        assert_same(seen[number][0], state, 1e-4)
        torch.testing.assert_close(seen[number][1], acceptance)
    assert "intercepts" in seen[1][1]


def test_resumed_chains_go_on_exactly():
    whole = Chains(given("paper"), CHAINS)
    whole.advance(3)
    resumed = Chains(given("paper"), CHAINS, whole.position())
    for each in (whole, resumed):
        each.advance(6)
    assert_same(resumed.state, whole.state, 0)


def test_batches_that_take_turns_share_their_graphs_but_not_their_draws(captures):
    (together := InTurns(given("paper"), range(1, 5), 2, None, pytest.fail)).advance(9)
    assert len(captures) == 1
    alone = Chains(given("paper"), CHAINS)
    alone.advance(9)
    assert all(x[2:].equal(alone.tensors()[name]) for name, x in together.tensors().items())
    assert together.acceptance["intercepts"][2:].equal(alone.acceptance["intercepts"])


def test_another_sampler_or_number_of_chains_gets_graphs_of_its_own(captures):
    first = given("paper")
    for numbers in (CHAINS, range(3)):
        Chains(first, numbers, compile=False)
    Chains(sampler_on(small_problem("paper"), first.kernels), range(3), compile=False)
    assert len(captures) == 3


def test_a_sampler_without_a_period_is_not_captured(captures):
    sampler = given("paper")
    sampler.period = None
    Chains(sampler, CHAINS, compile=False)
    assert not captures


@needs_interpreter
def test_the_triton_stream_follows_the_chains_and_the_sweep_that_are_replayed():
    from nrr_torch.kernels.triton.backend import TritonKernels

    kernels = TritonKernels(CPU)
    kernels.capture = lambda works: works
    model, state = start_on(problem := small_problem("paper", regions=3), kernels, CPU)
    graphs = GraphedSweeps(sampler_on(problem, kernels), range(2), state)
    graphs(state, range(2), 2)
    assert_same(graphs(state, CHAINS, 10)[0], one_sweep(model, kernels, state, 10), 1e-5)


def refuse(self, works):
    raise RuntimeError("operation not permitted when stream is capturing")


@pytest.mark.parametrize(
    ("capture", "cause"),
    [
        (refuse, "not permitted"),
        (lambda self, works: [lambda: None] * len(works), "a replay differed"),
    ],
)
def test_a_graph_that_fails_or_differs_gives_way_to_plain_sweeps(monkeypatch, capture, cause):
    monkeypatch.setattr(Capturable, "capture", capture)
    with pytest.warns(NrrWarning, match=f"captured for replay.*{cause}.*slower"):
        fallen = Chains(given("paper"), CHAINS)
    plain = Chains(given("paper", TorchKernels), CHAINS)
    for each in (fallen, plain):
        each.advance(3)
    assert_same(fallen.state, plain.state, 0)


def test_a_graph_that_would_repeat_its_random_numbers_is_not_used(monkeypatch):
    monkeypatch.setattr(Rewindable, "rewound", lambda self: TorchStream(11, CHAINS, 0, CPU))
    with pytest.warns(NrrWarning, match="a replay differed"):
        Chains(given("paper"), CHAINS)
