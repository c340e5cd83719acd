"""The stages around the sampler, on a stand-in for a GPU: see tests/kernels/stand_in.py."""

import numpy as np
import pandas as pd
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.design.settings import Settings
from nrr_torch.estimates import algebra
from nrr_torch.models import model_of
from nrr_torch.models.marginal import block_model, expected
from nrr_torch.permutation import omnibus
from nrr_torch.results.effects import measure_effects
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.results import analysis_of
from nrr_torch.run.prepare import learn_noise, pose, regress
from tests.kernels.stand_in import DEVICE, standing_in

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")]
SHORT = {"chains": 2, "warmup": 10, "draws": 20, "threads": 1, "progress": False}


def cohort(subjects=60, regions=14, directed=False, counts=False, missing=False):
    rng = np.random.default_rng(0)
    age = rng.normal(size=subjects)
    places = rng.normal(size=(regions, 2)) + 0.4 * rng.normal(size=(subjects, regions, 2))
    values = places @ places.mT + rng.normal(size=(subjects, regions, regions))
    values[:, :5, :5] += age[:, None, None]
    values = values if directed else values + values.mT
    values = np.floor(np.exp(2 + values / 4)) if counts else values
    if missing:
        values[:9, 3] = values[:9, :, 3] = np.nan
    traits = {
        "age": age,
        "kind": np.resize(list("abc"), subjects),
        "site": np.resize(list("xxyy"), subjects),
        "person": np.arange(subjects) // 4,
    }
    lobes = pd.DataFrame({"name": range(regions), "lobe": np.resize(list("uvw"), regions)})
    return nrr.Cohort(values, traits, regions=lobes)


CASES = {
    "a curve": ({}, {"trait": "age", "adjust": "site"}),
    "levels, directed": ({"directed": True}, {"trait": "kind"}),
    "counts, missing": ({"counts": True, "missing": True}, {"trait": "age", "group": "person"}),
    "random slopes": ({}, {"formula": "age * site + (1 + age | person)"}),
    "eight people": ({"subjects": 8}, {"trait": "age"}),
}


def learned(problem):
    return learn_noise(problem, regress(problem)).learned


def posed(given, **options):
    return pose(given, Settings.from_options({"model": "marginal", "threads": 1} | options))


def tables(fit):
    analysis = analysis_of(fit)
    fresh = nrr.Fit(type(analysis)(analysis.posterior))
    return [fresh.trends(), fresh.blocks(), fresh.regions(), fresh.omnibus(), fresh.subnetworks()]


@pytest.mark.parametrize("case", CASES)
def test_the_regression_noise_and_starts_are_the_hosts(case):
    shape, options = CASES[case]
    problem = posed(cohort(**shape), **options)
    with standing_in():
        found = learned(problem)
        assert {value.device.type for value in found.values()} == {"cpu"}
    torch.testing.assert_close(found, learned(problem), equal_nan=True)


@pytest.mark.parametrize("case", CASES)
def test_the_tests_and_the_summaries_of_the_draws_are_the_hosts(case):
    shape, options = CASES[case]
    fit = nrr.fit(cohort(**shape), **options, **SHORT)
    with standing_in():
        found = tables(fit)
    for on_device, on_host in zip(found, tables(fit), strict=True):
        pd.testing.assert_frame_equal(on_device, on_host, atol=1e-4, rtol=1e-3)


def test_a_whole_fit_writes_its_run_and_report(tmp_path):
    with standing_in():
        fit = nrr.fit(cohort(), "age", adjust="site", out=tmp_path, **SHORT)
        curve = fit.trajectory("u", "v")
    pd.testing.assert_frame_equal(curve, nrr.open_run(tmp_path).trajectory("u", "v"))
    assert "How robust is this?" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "analyse",
    [
        lambda given: nrr.decode(given, "age", adjust="site", folds=2, progress=False).predictions,
        lambda given: nrr.screen(given, ["age", "kind"], progress=False),
    ],
    ids=["decode", "screen"],
)
def test_decoding_and_screening_are_the_hosts(analyse):
    given = cohort(missing=True)
    with standing_in() as device:
        found = analyse(given)
    assert device.multiplications[True] > device.multiplications[False]
    pd.testing.assert_frame_equal(found, analyse(given), atol=1e-4)


def test_nearly_all_the_arithmetic_is_the_devices():
    fit = nrr.fit(cohort(200, 60), "age", adjust="site", **SHORT)
    for stage in (lambda: learned(analysis_of(fit).problem), lambda: tables(fit)):
        with standing_in() as device:
            stage()
        assert device.multiplications[True] > 9 * device.multiplications[False]


def reads_of(work):
    with standing_in() as device:
        work()
    return device.reads


def test_no_loop_over_sweeps_permutations_or_draws_reads_back(monkeypatch):
    fit = nrr.fit(cohort(), "age", **SHORT)
    posterior = analysis_of(fit).posterior

    def stages():
        learned(posterior.problem)
        OmnibusTest.of(posterior.problem, "age")
        measure_effects(posterior)

    monkeypatch.setattr(block_model, "_WARMUP", 2)
    usual = reads_of(stages)
    monkeypatch.setattr(block_model, "_SWEEPS", 60)
    monkeypatch.setattr(omnibus, "PIECE", 8 * 1000 * 7)  # seven pairs at a time
    monkeypatch.setattr(expected, "_PIECE", 1)  # one draw at a time
    assert reads_of(stages) == usual


def test_a_cohort_streams_through_in_the_memory_that_is_estimated(monkeypatch):
    """Past the rows that give the noise's directions, more people take no more of the device."""
    monkeypatch.setattr(algebra, "PIECE", 2**16)
    monkeypatch.setattr("nrr_torch.models.marginal.cross_validation.MOST_ROWS", 100)
    peaks = []
    for subjects in (400, 1600):
        problem = posed(cohort(subjects, 60), trait="age")
        with standing_in() as device:
            learned(problem)
        peaks.append(device.peak)
        assert 1 <= model_of(problem).footprint().learning / device.peak < 2.5
    assert peaks[1] < 1.1 * peaks[0] and peaks[1] < problem.edges().nbytes / 2


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(3),
        lambda x: x.T @ torch.ones(3),
        lambda x: x.clamp(min=torch.ones(())),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.ones(3).__setitem__(torch.arange(3), x),
        lambda x: x.index_select(0, torch.arange(2)),
        lambda x: x.sum().numpy(),
        lambda x: np.asarray(x),
    ],
)
@pytest.mark.filterwarnings("ignore:The use of `x.T`")
def test_the_stand_in_refuses_what_cuda_does(fault):
    fault(torch.ones(3))
    with pytest.raises((RuntimeError, TypeError), match=r"device|host"), standing_in():
        fault(torch.ones(3).to(DEVICE))


def test_the_stand_in_counts_reads():
    def work():
        values = torch.ones(3, device=DEVICE)
        return float(values.sum()), values.cpu(), values[values > 0], values * 2

    assert reads_of(work).total() == 3
