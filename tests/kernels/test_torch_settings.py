"""A script's global settings of torch change no result, and torch's private calls still exist."""

import subprocess
import sys

import pytest
import torch
from scipy import stats

from nrr_torch.cluster.pool import _Worker

SCRIPT = """
import tempfile, warnings
import numpy as np, torch

warnings.simplefilter("ignore")
torch.set_default_dtype(torch.float64)
torch.set_default_device("meta")
torch.use_deterministic_algorithms(True)
import nrr_torch as nrr

rng = np.random.default_rng(0)
upper = np.triu(rng.normal(0.3, 0.05, (30, 6, 6)), 1)
weights = upper + upper.swapaxes(1, 2)
short = dict(chains=2, warmup=4, draws=8, threads=1, backend="torch", progress=False)

def tables(networks, folder):
    cohort = nrr.load(networks, {"age": np.arange(30)}).subset(range(28))
    nrr.fit(cohort, out=folder, overwrite=True, **short)
    fit = nrr.open_run(folder)
    fit.export(folder), fit.fitted(), fit.predict([3]), fit.to_arviz(), fit.to_module()
    return [fit.trends(), fit.trajectory(0, 1), fit.subnetworks()]

nrr.Fit.report = lambda *_: None
with tempfile.TemporaryDirectory() as folder:
    unusual = [x for edges in (weights, weights > 0.3) for x in tables(edges, folder)]
    assert torch.get_default_dtype() == torch.float64 and torch.zeros(1).is_meta
    assert torch.are_deterministic_algorithms_enabled()
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)
    torch.use_deterministic_algorithms(False)
    usual = [x for edges in (weights, weights > 0.3) for x in tables(edges, folder)]
assert all(first.equals(second) for first, second in zip(unusual, usual))
"""


@pytest.mark.slow
def test_settings_made_before_the_import_change_no_table_and_are_left_as_they_were():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_ray_worker_does_all_of_a_job_at_full_precision():
    with torch.autocast("cpu"):
        product, _ = _Worker().run(lambda: torch.ones(2, 2) @ torch.ones(2, 2))
    assert product.dtype == torch.float32


def test_torchs_private_gamma_still_takes_a_generator():
    """kernels/reference.py needs it, since no public gamma does. False alarms: 1 in 10,000."""
    first, second = (
        torch._standard_gamma(torch.full((2000,), 2.5), torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(first, second)
    assert stats.kstest(first, stats.gamma(2.5).cdf).pvalue > 1e-4


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch is before 2.9")
def test_torchs_private_precision_switches_are_still_those_behind_its_public_ones():
    """kernels/precision.py needs them."""
    before = torch._C._get_fp32_precision_getter("cuda", "matmul")
    torch._C._set_fp32_precision_setter("cuda", "matmul", "tf32")
    try:
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch._C._set_fp32_precision_setter("cuda", "matmul", before)
