"""Designs with few groups are fitted rightly, or refused."""

import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch.models import read_settings
from nrr_torch.permutation.hypothesis import of_term
from nrr_torch.permutation.resolution import least_p
from nrr_torch.run.prepare import prepare

SITE = np.arange(90) % 3
SHORT = {"chains": 2, "warmup": 30, "draws": 100, "progress": False, "threads": 1}


def cohort(x, course=0.0):
    """Sites differ on every edge, and the first region's edges follow the `course`."""
    rng = np.random.default_rng(0)
    networks = rng.normal(size=(len(x), 6, 6)) + rng.normal(size=(3, 6, 6))[SITE[: len(x)]]
    networks[:, 0] += np.reshape(course, (-1, 1))
    return nrr.Cohort(networks, {"x": x, "site": SITE[: len(x)]})


def problem(given, **options):
    return prepare(given, read_settings({"model": "marginal"} | options), learn=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_curve_with_three_sites_keeps_its_turn_and_the_methods_say_how():
    from nrr_torch.report.methods import methods

    x = np.linspace(-2, 2, 90)
    fit = nrr.fit(cohort(x, 4 * np.exp(-(x**2))), formula="s(x) + (1 | site)", **SHORT)
    edges = fit.trends()
    assert (edges["shape"][edges["source"] == 0] == "rise and fall").all()
    assert edges["found"].sum() <= 6
    assert "fixed intercept" in methods(fit)


def test_a_trait_of_three_sites_is_refused():
    with pytest.raises(nrr.NrrError, match="too few groups, 3 by site"):
        problem(cohort(SITE * 1.0), formula="x + (1 | site)")


def test_slopes_of_three_sites_are_refused_with_what_to_write():
    with pytest.raises(nrr.NrrError, match="--adjust site"):
        problem(cohort(np.linspace(0, 1, 90)), formula="x + (1 + x | site)")


def test_three_against_three_is_warned_of_with_the_share_of_equal_splits():
    """Two of the twenty ways to choose three of six give the same split."""
    with pytest.warns(nrr.NrrWarning, match="No effect of x could be shown"):
        made = problem(cohort(list("aaabbb")), trait="x")
    assert least_p(of_term(made, "x")) == pytest.approx(2 / 20, abs=0.01)
