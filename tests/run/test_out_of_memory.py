"""Memory that runs out in spite of the estimate."""

import pytest
import torch

import nrr_torch as nrr
from nrr_torch.chains.turns import ran_out
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.models.latent.model import LatentSampler
from nrr_torch.run import executors
from tests import small
from tests.cluster import inline
from tests.kernels.sweeps import CPU, small_problem, start_on
from tests.run import runs

pytestmark = [pytest.mark.slow, runs.quiet]
OPTIONS = {"chains": 4, "model": "calibrated"}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    runs.without_reports(monkeypatch)


@pytest.fixture(scope="module")
def undisturbed():
    return small.fit(**OPTIONS)


def fail(patch, method, *calls):
    """Those calls of a sampler's method run out of memory. Gives each call's number of chains."""
    right, sizes = getattr(LatentSampler, method), []

    def failing(sampler, state, *rest):
        sizes.append(len(state.shared))
        if len(sizes) in calls:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return right(sampler, state, *rest)

    patch.setattr(LatentSampler, method, failing)
    return sizes


@pytest.mark.parametrize(
    ("method", "calls"),
    [("sweep", (1, 2)), ("sweep", (18, 27)), ("log_likelihood", (4, 7)), ("draw", (3, 7))],
    ids=["at the start", "in a second batch's sweep", "in a second batch's sum", "in a draw"],
)
def test_batches_become_smaller_and_no_draw_changes(monkeypatch, undisturbed, method, calls):
    sizes = fail(monkeypatch, method, *calls)
    with pytest.warns(nrr.NrrWarning, match="Memory ran out on cpu. No draw is lost"):
        fit = small.fit(**OPTIONS)
    assert list(dict.fromkeys(sizes)) == [4, 2, 1]
    runs.assert_same_draws(fit, undisturbed, fitted=1e-6)


def test_a_rays_worker_does_the_same(monkeypatch, undisturbed):
    monkeypatch.setattr(executors, "open_workers", inline.open_workers)
    sizes = fail(monkeypatch, "sweep", 30)
    with pytest.warns(nrr.NrrWarning, match="now move 1 at a time"):
        fit = small.fit(ray="local", **OPTIONS)
    assert set(sizes[30:]) == {1}
    runs.assert_same_draws(fit, undisturbed, fitted=1e-6)


@pytest.mark.filterwarnings("ignore:Memory ran out", "ignore:The draws in")
@pytest.mark.parametrize("calls", [(20, 21, 22), (20, 25, 31)], ids=["set up", "sweep"])
def test_when_one_chain_is_too_many_the_run_is_saved(monkeypatch, tmp_path, undisturbed, calls):
    with monkeypatch.context() as patch:
        fail(patch, "sweep", *calls)
        with pytest.raises(nrr.NrrError, match=r"even for one chain.*is saved.*nrr resume"):
            small.fit(out=tmp_path, **OPTIONS)
    assert nrr.open_run(tmp_path).settings.draws == 3
    runs.assert_same_draws(runs.resume(tmp_path), undisturbed, fitted=1e-6)


def test_a_cohort_that_the_device_cannot_take_is_named_and_other_errors_pass(monkeypatch):
    monkeypatch.setattr(LatentSampler, "bind", lambda *_: torch.empty(2**60, dtype=torch.int8))
    with pytest.raises(nrr.NrrError, match="Memory ran out in a fit on cpu"):
        small.fit()
    assert not ran_out(RuntimeError("CUDA error: an illegal memory access was encountered"))


def test_a_score_that_fails_leaves_the_total_alone(monkeypatch):
    kernels = TorchKernels(CPU)
    model, state = start_on(small_problem("paper, counts, directed"), kernels, CPU)
    total = torch.zeros(model.pairs, model.subjects, dtype=torch.float64)
    monkeypatch.setattr(kernels, "_log_chances", lambda *_: bytearray(2**60))
    with pytest.raises(MemoryError):
        kernels.score(model.predictor(state), total)
    assert not total.any()
