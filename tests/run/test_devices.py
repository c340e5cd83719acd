"""What a fit holds on a device and asks of it, traced without one."""

from functools import cache

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.design.settings import Settings
from nrr_torch.kernels import choose, reference
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.kernels.self_check import find_fault
from nrr_torch.models import model_of
from nrr_torch.run.prepare import prepare
from tests import small
from tests.kernels.devices import needs_triton
from tests.kernels.meta import META, Ledger, placed, trace
from tests.run import runs

CPU = torch.device("cpu")
pytestmark = runs.quiet


@cache
def problem(family, model, regions, group=None):
    """At rank 1 the states are small, and cannot hide a wrong figure for the edges."""
    rng = np.random.default_rng(0)
    values = np.tril(rng.normal(size=(96, regions, regions)), -1)
    values += values.mT
    values = {"binary": values > 0.3, "count": np.floor(np.exp(values))}.get(family, values)
    cohort = nrr.Cohort(values, {"x": rng.normal(size=96), "kin": np.arange(96) // 2})
    rank = None if model == "marginal" else 1
    return prepare(cohort, Settings("x", model=model, rank=rank, group=group, backend="torch"))


@pytest.mark.slow
@needs_triton
@pytest.mark.parametrize(
    ("backend", "family", "model", "group"),
    [
        ("triton", "binary", "paper", None),
        ("triton", "continuous", "paper", None),
        ("triton", "count", "paper", None),
        ("triton", "count", "calibrated", "kin"),
        ("torch", "binary", "paper", None),
        ("torch", "count", "paper", None),
        ("triton", "continuous", "marginal", None),
    ],
)
def test_the_estimate_covers_the_tensors_that_are_alive_at_once(backend, family, model, group):
    given = problem(family, model, 60 if backend == "triton" else 12, group)
    given = placed(given, backend=backend, device="cuda", chains=16)
    need = model_of(given).footprint()
    assert 1 <= (need.shared + 16 * need.chain) / trace(given).peak < 1.7


@pytest.fixture
def no_float64(monkeypatch):
    monkeypatch.setattr(reference, "_WITHOUT_FLOAT64", ("mps", "meta", "cpu"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "model", "device"),
    [("binary", "paper", META), ("binary", "calibrated", META), ("count", "marginal", META)],
)
def test_a_fit_that_apples_gpu_is_given_needs_nothing_that_it_lacks(
    no_float64, family, model, device
):
    ledger = trace(problem(family, model, 4, None if model == "paper" else "kin"), device)
    assert torch.float32 in ledger.types and torch.float64 not in ledger.types
    assert not [x for x in ledger.operations if "ndtr" in x.__name__]


def test_the_self_check_passes_in_float32_and_leaves_out_what_needs_more(no_float64):
    with Ledger(CPU) as ledger:
        assert find_fault(TorchKernels(CPU), CPU) is None
    assert not [x for x in ledger.operations if x.__name__.startswith("special_ndtri")]


@pytest.fixture
def apple(monkeypatch):
    """Its self-check is made on the CPU."""
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    monkeypatch.setattr(choose, "torch_fault", lambda _: find_fault(TorchKernels(CPU), CPU))


@pytest.mark.filterwarnings("ignore:The fit was stopped")
def test_a_latent_model_of_weighted_edges_is_refused_there_before_anything_is_written(
    apple, tmp_path
):
    options = {"given": runs.elaborate(), "trait": "age", "out": tmp_path}
    with pytest.raises(nrr.NrrError, match=r"float64, which mps lacks.*--device cpu"):
        small.fit(device="mps", **options)
    assert not list(tmp_path.iterdir())
    small.fit(backend="torch", callbacks=runs.at_sweep(13, runs.stop), **options)
    before = small.contents(tmp_path)
    with pytest.raises(nrr.NrrError, match="float64"), pytest.warns(match="was begun with"):
        runs.resume(tmp_path, device="mps")
    assert small.contents(tmp_path) == before


def test_a_torch_that_lacks_an_operation_there_is_refused(apple, monkeypatch):
    def lacking(*_):
        raise NotImplementedError("The operator 'aten::_standard_gamma' is not implemented")

    monkeypatch.setattr(torch, "_standard_gamma", lacking)
    with pytest.raises(nrr.NrrError, match=r"on mps.*_standard_gamma.*2\.12.*--device cpu"):
        small.fit(device="mps")
