"""What only a GPU can show. None of these has been run."""

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.chains.capture import graphed
from nrr_torch.cli import main
from nrr_torch.cohort.simulation import simulate_study
from nrr_torch.kernels.choose import choose_backend, open_kernels
from nrr_torch.models.latent.sweep import PERIOD
from tests.kernels.devices import needs_gpu
from tests.kernels.sweeps import (
    CHAINS,
    KINDS,
    assert_same,
    one_sweep,
    sampler_on,
    small_problem,
    start_on,
)

# A fit that fell back to torch, or to plain launches, would warn.
pytestmark = [needs_gpu, pytest.mark.filterwarnings("error:.*(captured for replay|self-check)")]
CUDA = torch.device("cuda")


def test_auto_is_triton_and_the_doctor_finds_nothing():
    assert choose_backend("auto", CUDA) == "triton"
    assert main(["doctor", "--device", "cuda"]) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_replays_are_the_sweeps_and_neither_waits_for_the_host(kind):
    last = torch.device("cuda", torch.cuda.device_count() - 1)
    with open_kernels("triton", last, 1) as kernels:
        problem = small_problem(kind, regions=40)
        model, state = start_on(problem, kernels, last)
        graphs = graphed(sampler_on(problem, kernels, last), CHAINS, state)
        assert graphs is not None
        for number in range(1, 2 * PERIOD + 1):
            torch.cuda.set_sync_debug_mode("error")
            try:
                expected = one_sweep(model, kernels, state, number)
                state, _ = graphs(state, CHAINS, number)
            finally:
                torch.cuda.set_sync_debug_mode("default")
            assert_same(state, expected, 1e-4)


def test_a_fit_repeats_itself_and_agrees_with_the_cpus():
    """A race between threads would show in the first."""
    cohort, options = simulate_study(), {"warmup": 500, "draws": 500, "progress": False}
    first, again, on_cpu = (
        np.asarray(nrr.fit(cohort, device=device, **options).fitted())
        for device in ("cuda", "cuda", "cpu")
    )
    np.testing.assert_array_equal(first, again)
    other_seed = np.asarray(nrr.fit(cohort, seed=1, **options).fitted())
    assert np.nanmean(np.abs(first - on_cpu)) < 2 * np.nanmean(np.abs(other_seed - on_cpu))
