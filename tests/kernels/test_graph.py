"""Sweeps as graphs. Without a GPU, all is tested but CUDA's own capture and replay.

A replay is then stood in for by doing the captured work again. Like a graph, that work has its
phase and its buffers fixed, and can learn the sweep's number only from the device.
"""

import pytest

from nrr_torch import NrrWarning
from nrr_torch.kernels.reference import TorchKernels, TorchStream
from nrr_torch.sampler import graph
from nrr_torch.sampler.graph import GraphedSweeps
from tests.kernels.devices import needs_interpreter
from tests.kernels.sweeps import CHAINS, CPU, assert_same, one_sweep, small_problem, start_on


class Movable(TorchStream):
    """Torch's stream, with the two methods that a capturable backend's has."""

    def move_to(self, sweep):
        self.sweep = sweep

    def rewound(self):
        return TorchStream(11, CHAINS, self.sweep, CPU)


class Capturable(TorchKernels):
    capturable = True

    def stream(self, seed, chains, sweep):
        return Movable(seed, chains, sweep, CPU)


@pytest.fixture(autouse=True)
def replay_by_doing(monkeypatch):
    monkeypatch.setattr(graph, "capture", lambda works, device: works)


@pytest.fixture
def chains():
    kernels = Capturable(CPU)
    model, state = start_on(small_problem("default"), kernels, CPU)
    return model, kernels, state


def test_each_replay_is_its_own_sweep_and_no_later_one_changes_it(chains):
    model, kernels, start = chains
    graphed, states = graph.graphed(model, kernels, CHAINS, start), [start]
    for number in range(1, 19):
        states.append(graphed(states[-1], number))
    for number in range(1, 19):
        assert_same(states[number], one_sweep(model, kernels, states[number - 1], number), 1e-5)
    # From a state that is not the last, as when a run is resumed.
    assert_same(graphed(states[4], 5), states[5], 0)


@needs_interpreter
def test_the_triton_stream_follows_the_sweep_that_is_replayed():
    from nrr_torch.kernels.triton.backend import TritonKernels

    kernels = TritonKernels(CPU)
    model, state = start_on(small_problem("paper"), kernels, CPU)
    graphed = GraphedSweeps(model, kernels, CHAINS, state)
    for number in (2, 10):
        assert_same(graphed(state, number), one_sweep(model, kernels, state, number), 1e-5)


def refuse(works, device):
    raise RuntimeError("operation not permitted when stream is capturing")


@pytest.mark.parametrize(
    ("capture", "cause"),
    [(refuse, "not permitted"), (lambda works, device: [lambda: None] * 8, "a replay differed")],
)
def test_a_graph_that_fails_or_differs_gives_way_to_plain_sweeps(
    chains, monkeypatch, capture, cause
):
    model, kernels, start = chains
    monkeypatch.setattr(graph, "capture", capture)
    with pytest.warns(NrrWarning, match=f"CUDA graph.*{cause}.*slower"):
        assert graph.graphed(model, kernels, CHAINS, start) is None


def test_a_graph_that_would_repeat_its_random_numbers_is_not_used(chains, monkeypatch):
    model, kernels, start = chains
    monkeypatch.setattr(Movable, "rewound", lambda self: TorchStream(11, CHAINS, 0, CPU))
    with pytest.warns(NrrWarning, match="a replay differed"):
        assert graph.graphed(model, kernels, CHAINS, start) is None
