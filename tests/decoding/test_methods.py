"""Each method's weights, against another way to the same."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from nrr_torch.decoding import methods
from nrr_torch.decoding.adjustment import Adjusted
from nrr_torch.estimates.generalised import regress
from nrr_torch.models.discriminant import Discriminant
from nrr_torch.permutation.exchangeability import permute_groups
from nrr_torch.results.results import analysis_of
from tests import planted


def adjusted(edges, x, group):
    return Adjusted(
        edges=torch.tensor(edges - edges.mean(0)).float(),
        targets=torch.tensor(x - x.mean())[:, None],
        confounds=torch.ones(len(x), 1).double() / len(x) ** 0.5,
        group=torch.tensor(group),
        regions=planted.REGIONS,
        directed=False,
    )


@pytest.mark.parametrize("size", [1, 3])
def test_ridge_is_scikit_learn_s_with_the_penalty_that_refitting_would_choose(size):
    group = np.arange(18) // size
    x = np.random.default_rng(0).normal(size=18)[group]
    edges = planted.noise(18) + planted.noise(18, 1)[group] + 0.3 * np.outer(x, planted.pattern())
    penalties = edges.var(0, ddof=1).sum() * np.logspace(-3, 3, 25)
    errors = [
        np.square(cross_val_predict(Ridge(a), edges, x, groups=group, cv=LeaveOneGroupOut()) - x)
        for a in penalties
    ]
    expected = Ridge(penalties[np.sum(errors, 1).argmin()]).fit(edges, x).coef_
    np.testing.assert_allclose(methods.ridge(adjusted(edges, x, group))[:, 0], expected, atol=1e-5)


def test_cpm_regresses_on_the_sums_of_the_rising_and_the_falling_edges():
    x = np.random.default_rng(0).normal(size=50)
    edges = planted.noise(50) + 0.3 * np.outer(x, planted.pattern())
    r, p = stats.pearsonr(edges, x[:, None])
    chosen = np.c_[(p < 0.01) & (r > 0), (p < 0.01) & (r < 0)]
    expected = chosen @ LinearRegression().fit(edges @ chosen, x).coef_
    weights = methods.cpm(adjusted(edges, x, np.arange(50)))[:, 0]
    assert chosen.any(0).all()
    np.testing.assert_allclose(weights, expected, atol=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_closed_form_effect_is_near_the_sampler_s(sparse):
    x = np.random.default_rng(0).normal(size=120)
    effect = 0.7 * (np.arange(planted.PAIRS) == 5) if sparse else 0.15 * planted.pattern()
    fit = planted.fit(planted.cohort(planted.noise(120) + np.outer(x, effect), x=x), formula="x")
    regression = regress(analysis_of(fit).problem)
    discriminant = Discriminant(regression, planted.REGIONS, False)
    closed = discriminant.of(discriminant.estimates.coefficients)[0][0] * regression.unit
    assert np.corrcoef(closed, fit.trends()["effect"])[0, 1] > 0.93


def test_groups_are_permuted_whole_among_those_of_their_size_and_block():
    group = np.array([0, 1, 0, 1, 2, 3, 4, 4])
    blocks = np.array([0, 0, 0, 0, 0, 0, 1, 1])
    orders = permute_groups(group, blocks, np.random.default_rng(0), 200)
    assert (np.sort(orders) == np.arange(8)).all()
    assert {tuple(row) for row in group[orders]} == {
        (*pairs, *singles, 4, 4)
        for pairs in [(0, 1, 0, 1), (1, 0, 1, 0)]
        for singles in [(2, 3), (3, 2)]
    }
