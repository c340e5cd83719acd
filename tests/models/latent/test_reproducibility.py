import numpy as np
import pytest
import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.design.settings import Settings
from nrr_torch.run.driver import fit_in_memory
from nrr_torch.run.prepare import prepare

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cohort():
    """Large enough for one chain's work to be shared among threads, and off every vector width."""
    rng = np.random.default_rng(0)
    lower = np.tril(rng.random((67, 51, 51)) < rng.beta(0.5, 1, (51, 51)), -1).astype(float)
    lower[rng.random(lower.shape) < 0.02] = np.nan
    regions = {"hemisphere": ["L"] * 25 + ["R"] * 26, "lobe": list("abc" * 17)}
    return Cohort(lower + lower.mT, {"x": rng.normal(size=67)}, regions=regions)


def draws(cohort, **options):
    settings = Settings(**{"warmup": 30, "draws": 5, "thin": 2, "backend": "numba"} | options)
    return fit_in_memory(prepare(cohort, settings)).posterior.record.draws


@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_a_chain_is_the_same_whatever_the_threads_and_the_chains_beside_it(cohort, model):
    reference = draws(cohort, model=model, chains=5, threads=1)
    for chains, threads in ((1, 1), (1, 3), (2, 2), (4, 4)):
        for name, values in draws(cohort, model=model, chains=chains, threads=threads).items():
            assert torch.equal(values, reference[name][:chains]), (name, chains, threads)


@pytest.mark.parametrize("backend", ["numba", "torch", "polyagamma"])
def test_the_seed_alone_decides_the_draws(cohort, backend):
    short = {"backend": backend, "chains": 2, "threads": 1, "warmup": 2, "draws": 1}
    first, again, other = (draws(cohort, seed=seed, **short)["shared"] for seed in (7, 7, 8))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert not torch.equal(first[0], first[1])
