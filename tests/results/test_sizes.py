"""The variance explained, and each scan's score."""

import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.design.settings import Settings
from nrr_torch.results.variance import share_of_term
from nrr_torch.run.prepare import pose
from tests import planted


@pytest.mark.parametrize("size", [0, 0.15, 0.5])
def test_the_variance_explained_is_free_of_the_noise_and_of_a_confound(size):
    """The means of 20 cohorts. The plain R squared of a curve would be about 0.06 too high."""
    site = np.resize([0, 1], 60)
    rows = []
    for seed in range(20):
        cohort = planted.with_age(60, size, seed, site=site)
        cohort.networks[site == 1] += planted.with_age(2).networks[0]
        problem = pose(cohort, Settings("age", "marginal", adjust="site"), refit=True)
        rows.append(share_of_term(problem, "age")[1:])
    share, low, high = np.array(rows).T
    truth = size**2 / (1 + size**2)
    assert share.mean() == pytest.approx(truth, abs=0.01, rel=0.1)
    # 20 intervals at 95% miss five times once in 400.
    assert ((low <= truth) & (truth <= high)).sum() > 15
    assert size < 0.5 or low.min() > 0.05


def test_scan_scores_are_the_means_of_the_findings_and_come_with_a_warning():
    fit = planted.fit(planted.with_age(80, size=0.4), formula="age")
    with pytest.warns(nrr.NrrWarning, match="circular"):
        table = fit.scan_scores("r0", "r5")
    edges = to_pairs(fit.cohort.networks).numpy()
    rising = (fit.trends()["shape"] == "rise").to_numpy()
    np.testing.assert_allclose(table["mean_rising"], edges[:, rising].mean(1), atol=1e-5)
    np.testing.assert_allclose(table["mean"], fit.cohort.networks[:, 0, 5], atol=1e-5)
    assert fit.variance_explained().eval("low < 0.4**2 / (1 + 0.4**2) < high").item()
    span = np.diff(np.percentile(table["age"], [10, 90]))[0]
    assert np.polyfit(table["age"], table["score"], 1)[0] * span == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(fit.trends()["slope"] * span, fit.trends()["effect"])
