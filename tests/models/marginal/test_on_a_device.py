"""The marginal sweep as a CUDA graph: what it asks of a device, and its replays."""

from dataclasses import replace

import pytest
import torch

from nrr_torch.chains.batch import Chains
from nrr_torch.chains.capture import graphed
from nrr_torch.kernels.choose import open_kernels
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.marginal.sampler import MarginalSampler
from tests.chains.test_graph import Capturable
from tests.kernels.devices import needs_gpu, needs_triton
from tests.kernels.meta import META, kernels_on
from tests.kernels.test_device_sweep import Watch
from tests.models.marginal.tiny import CPU, tiny_model, tiny_sampler

CHAINS = range(3)
kinds = pytest.mark.parametrize(("directed", "confined"), [(False, False), (True, True)])


def guarded_sampler(directed, confined, kernels, device):
    learned = replace(
        tiny_model(directed).learned, active=tiny_sampler(directed, confined).learned.active
    )
    if confined:
        learned = replace(learned, start_members=torch.ones_like(learned.start_nodes))
    sampler = MarginalSampler(Learned.of(learned.tensors(), device), 11)  # as `Capturable` has
    sampler.bind(kernels)
    return sampler


@pytest.mark.slow
@needs_triton
@kinds
def test_every_sweep_makes_the_same_launches_with_no_read_and_no_host_tensor(directed, confined):
    launches = []
    with kernels_on("triton", META) as kernels:
        sampler = guarded_sampler(directed, confined, kernels, META)
        state = sampler.start(sampler.stream(CHAINS, 0))
        for number in (1, 2, 1001):
            rng = sampler.stream(CHAINS, number)
            with Watch() as watch:
                state, _ = sampler.sweep(state, rng, number)
            launches.append(watch.launches)
    assert launches[0] == launches[1] == launches[2] and len(launches[0]) > 100


def assert_replays_are_the_sweeps(sampler):
    state = sampler.start(sampler.stream(CHAINS, 0))
    replay = graphed(sampler, CHAINS, state)
    assert replay is not None
    for number in (1, 2, 3):
        expected, _ = sampler.sweep(state, sampler.stream(CHAINS, number), number)
        state, _ = replay(state, CHAINS, number)
        torch.testing.assert_close(state.tensors(), expected.tensors(), atol=1e-3, rtol=1e-3)


@kinds
def test_replays_are_the_sweeps(directed, confined, monkeypatch):
    monkeypatch.setattr(Capturable, "capture", lambda self, works: works)
    sampler = guarded_sampler(directed, confined, Capturable(CPU), CPU)
    assert_replays_are_the_sweeps(sampler)
    chains = Chains(sampler, CHAINS, compile=False)
    monkeypatch.setattr(chains, "_sweep", lambda *_: pytest.fail("A sweep was not a replay."))
    chains.advance(2)


@needs_gpu
@kinds
def test_real_cuda_graphs_are_the_sweeps(directed, confined):
    """It has not been run."""
    device = torch.device("cuda")
    with open_kernels("triton", device, 1) as kernels:
        assert_replays_are_the_sweeps(guarded_sampler(directed, confined, kernels, device))
