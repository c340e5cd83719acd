import numpy as np
import pytest
import torch
from scipy import stats

from nrr_torch.estimates.t_tests import t_tests


def regress(edges, functions, contrast, group=None, robust=False):
    arrays = (torch.tensor(np.array(x, float)) for x in (edges, functions, contrast))
    return t_tests(*arrays, None if group is None else torch.tensor(group), robust)


@pytest.mark.parametrize("unobserved", [0, 0.2])
def test_a_slope_and_its_p_value_are_scipys(unobserved):
    rng = np.random.default_rng(0)
    x = 1e4 * rng.normal(size=30)
    edges = rng.normal(size=(30, 40)) + np.outer(x, np.linspace(-1e-4, 1e-4, 40))
    edges[rng.random(edges.shape) < unobserved] = np.nan
    fits = [stats.linregress(x[~np.isnan(y)], y[~np.isnan(y)]) for y in edges.T]
    found = regress(edges, [x], [2])
    np.testing.assert_allclose(found.effect, [2 * fit.slope for fit in fits])
    np.testing.assert_allclose(found.variance, [4 * fit.stderr**2 for fit in fits])
    np.testing.assert_allclose(found.p(), p := np.array([fit.pvalue for fit in fits]))
    cut = np.sort(p)[np.sort(p) <= 0.05 * np.arange(1, 41) / 40].max()
    np.testing.assert_array_equal(found.found(0.05), (p <= cut) * np.sign(found.effect))


def test_robust_variances_are_hc2_whatever_is_unobserved_or_repeated():
    rng = np.random.default_rng(0)
    functions, edges = rng.normal(size=(3, 25)), rng.normal(size=(25, 4))
    edges[:6, 1] = np.nan
    found = regress(edges, [*functions, functions[2]], [1, -2, 0, 0], robust=True)
    for y, effect, variance in zip(edges.T, found.effect, found.variance, strict=True):
        x, y = np.c_[np.ones(25), functions.T][~np.isnan(y)], y[~np.isnan(y)]
        hat, weights = x @ np.linalg.pinv(x), [0, 1, -2, 0] @ np.linalg.pinv(x)
        assert effect == pytest.approx(weights @ y)
        assert variance == pytest.approx(weights**2 @ ((y - hat @ y) ** 2 / (1 - hat.diagonal())))


def test_two_arms_of_groups_have_welchs_variance_of_the_groups_means():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 3)
    edges = rng.normal(size=(12, 5))[group] + rng.normal(size=(36, 5))
    means, found = edges.reshape(12, 3, 5).mean(1), regress(edges, [group < 5], [1], 7 * group)
    welch = stats.ttest_ind(means[:5], means[5:], equal_var=False)
    np.testing.assert_allclose(found.effect / found.variance**0.5, welch.statistic)
    assert ((found.freedom > 4) & (found.freedom < 11)).all()


def test_an_edge_whose_subjects_cannot_give_the_contrast_has_no_estimate():
    arm, edges = np.arange(10) < 5, np.random.default_rng(0).normal(size=(10, 5))
    edges[arm, 0], edges[:, 1], edges[:, 2], edges[1:-1, 3] = np.nan, 0.1, np.nan, np.nan
    for robust in (False, True):
        found = regress(edges, [arm], [1], robust=robust)
        assert np.isnan(found.effect).tolist() == [True] * 4 + [False]
        assert not found.found(0.05)[:4].any()
