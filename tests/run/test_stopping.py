"""How long a run goes on."""

from dataclasses import replace

import pandas as pd
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.errors import NrrError
from nrr_torch.results import diagnostics
from nrr_torch.results.results import analysis_of
from nrr_torch.run import stopping
from nrr_torch.run.driver import fit_in_memory
from tests.models.latent.tiny import tiny_problem
from tests.results.kinds import people

pytestmark = pytest.mark.slow


def test_an_easy_fit_stops_as_soon_as_its_diagnostics_pass():
    results = nrr.Fit(fit_in_memory(tiny_problem("paper", warmup=100, thin=1)))
    summary = results.summary()
    assert summary["converged"]
    assert summary["stopped_by"] == "diagnostics"
    assert summary["sweeps"] < results.settings.max_sweeps / 4


@pytest.mark.parametrize(("worst", "sweeps"), [(1.005, 500), (1.03, 2000), (1.2, 500)])
def test_a_cheap_run_goes_on_only_while_the_finer_rhat_is_in_reach(worst, sweeps, monkeypatch):
    """An excess of 0.03 could fall to 0.01 from 1,000 sweeps to 4,000, but not from 2,000."""
    monkeypatch.setattr(diagnostics.Diagnostics, "rhat_max", property(lambda _: worst))
    cohort = nrr.Cohort(*people(24, 6, "continuous"))
    summary = nrr.fit(cohort, "age", threads=1, progress=False).summary()
    assert (summary["stopped_by"], summary["sweeps"]) == ("diagnostics", 100 + sweeps)


@pytest.mark.parametrize(
    ("shortfall", "looks"),
    [(1.1, [250, 300, 360]), (2.25, [250, 375, 562, 843, 1000]), (50, [250, 500, 1000])],
)
def test_the_further_a_run_is_from_passing_the_later_it_looks_again(shortfall, looks, monkeypatch):
    monkeypatch.setattr(diagnostics, "LEAST_MEDIAN_ESS", 10**9)
    monkeypatch.setattr(stopping, "MOST_RHAT", 10)
    monkeypatch.setattr(stopping, "shortfall", lambda _: shortfall)
    problem, goals = tiny_problem("calibrated", warmup=0, thin=1, max_sweeps=looks[-1]), set()
    fit_in_memory(problem, [lambda chains: goals.add(chains.goal)])
    assert sorted(goals) == looks


@pytest.mark.parametrize(
    ("block", "edge", "ess", "expected"), [(1.2, 1.1, 800, 4), (1, 1.1, 800, 2), (1, 1, 50, 8)]
)
def test_the_shortfall_is_that_of_the_worst_test(block, edge, ess, expected):
    """One edge in 200 is spared, however bad."""
    rows = [
        ("log-likelihood", 1, 9),
        ("block", block, 9),
        ("edge", 3, 9),
        *[("edge", edge, ess)] * 199,
    ]
    table = pd.DataFrame(rows, columns=["kind", "rhat", "ess"])
    assert diagnostics.shortfall(table) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "warmup"),
    [
        ({}, 300),
        ({"group": "family"}, 1000),
        ({"trait": None, "formula": "x + (1 | family)"}, 1000),
        ({"family": "count"}, 1000),
    ],
)
def test_only_the_sampler_with_rotations_has_the_short_warm_up(options, warmup):
    assert tiny_problem("calibrated", **options).settings.warmup == warmup


def test_a_fit_that_cannot_pass_spends_its_budget_and_equals_a_fixed_run(monkeypatch):
    monkeypatch.setattr(diagnostics, "LEAST_MEDIAN_ESS", 10**9)
    problem = tiny_problem("paper", warmup=10, thin=1, max_sweeps=1411, chains=2)
    results = nrr.Fit(fit_in_memory(problem))
    summary = results.summary()
    assert (summary["converged"], summary["stopped_by"], summary["sweeps"]) == (
        False,
        "budget",
        1410,
    )
    assert "--max-sweeps" in summary["verdict"]
    assert (results.settings.draws, results.settings.thin) == (700, 2)
    fixed = nrr.Fit(
        fit_in_memory(replace(problem, settings=replace(results.settings, max_sweeps=None)))
    )
    assert fixed.summary()["stopped_by"] == "draws"
    for name, values in analysis_of(fixed).posterior.record.draws.items():
        assert torch.equal(values, analysis_of(results).posterior.record.draws[name]), name
    torch.testing.assert_close(fixed.fitted(), results.fitted(), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10, "max_sweeps": 5000}, "Give one of the two"),
        ({"max_sweeps": 500}, "leaves no draw"),
    ],
)
def test_lengths_that_contradict_each_other_are_refused(options, message):
    with pytest.raises(NrrError, match=message):
        tiny_problem("paper", **options)
