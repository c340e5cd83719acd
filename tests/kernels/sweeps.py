"""Small problems of each kind, for the tests that make whole sweeps on a device."""

import numpy as np
import pandas as pd
import torch

from nrr_torch.analysis.preparing import prepare
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.model.settings import Settings
from nrr_torch.sampler.start import starting_state
from nrr_torch.sampler.step import Step
from nrr_torch.sampler.sweep import sweep

CPU, CHAINS, SUBJECTS = torch.device("cpu"), range(3, 5), 9
KINDS = {
    "paper": {"model": "paper"},
    "default": {},
}


def small_problem(kind, regions=4):
    rng = np.random.default_rng(0)
    networks = np.tril(rng.random((SUBJECTS, regions, regions)) < 0.4, -1).astype(float)
    networks[0, 1, 0] = np.nan
    table = pd.DataFrame({"hemisphere": np.resize(["L", "R"], regions)})
    cohort = Cohort(networks + networks.mT, {"x": rng.normal(size=SUBJECTS)}, regions=table)
    options = {"rank": 2, "dictionary": 3, "backend": "torch", "seed": 11} | KINDS[kind]
    return prepare(cohort, Settings.from_options(options))


def start_on(problem, kernels, device):
    """The model and a state on a device, whose kernels now observe the problem's edges."""
    model, host, edges = problem.model(CPU), TorchKernels(CPU), problem.observations()
    state = starting_state(edges, Step(model, host, host.stream(0, CHAINS, 0)))
    kernels.observe(edges)
    moved = {name: value.to(device) for name, value in state.tensors().items()}
    return problem.model(device), model.state(moved)


def one_sweep(model, kernels, state, number):
    rng = kernels.stream(model.settings.seed, CHAINS, number)
    return sweep(state, Step(model, kernels, rng, number))


def assert_same(found, expected, tolerance):
    for name, right in expected.tensors().items():
        limit = tolerance * float(right.abs().max())
        torch.testing.assert_close(
            getattr(found, name), right, rtol=0, atol=limit, msg=lambda text, x=name: f"{x}: {text}"
        )
