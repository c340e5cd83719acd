import numpy as np
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.families import Binary, Count
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.results.effects import Effects
from nrr_torch.results.prediction import Interval
from nrr_torch.results.widening import widened

ALONG = Contrast("x", Trait("x", torch.arange(5.0)), torch.arange(5.0))
Z = stats.norm.ppf(0.9)


def effects_with(low, high, ends, contrast=ALONG):
    """Effects whose interval is the same on both scales."""
    ends = torch.tensor(ends, dtype=torch.float64)[:, None].expand(-1, len(low))
    working = contrast.change(ends)
    return Effects(
        interval=Interval(working.numpy(), np.array(low), np.array(high)),
        ends=None,
        support=None,
        judged=None,
        draws=None,
        working=working,
        working_interval=torch.tensor([low, high], dtype=torch.float64),
        working_ends=ends,
    )


def own_tests(effect, sd):
    effect = np.array(effect)
    return TTests(effect, np.full_like(effect, sd**2), np.full_like(effect, 1e9))


def test_an_end_moves_only_away_from_zero_and_never_inwards():
    low = [-0.01, 0.02, -0.3, -0.5, -0.01]
    high = [0.01, 0.05, -0.2, 0.5, 0.01]
    tests = own_tests([0.05, 0.0, -0.25, 0.0, np.nan], 0.1)
    result = widened(effects_with(low, high, [0.5, 0.5]), tests, ALONG, Binary())
    expected = [
        [0.05 - Z / 10, 0.02, -0.25 - Z / 10, -0.5, -0.01],
        [0.05 + Z / 10, Z / 10, -0.2, 0.5, 0.01],
    ]
    np.testing.assert_allclose(result.interval[1:], expected)
    np.testing.assert_allclose(result.working_interval, expected)


def test_a_probability_changes_by_no_more_than_1():
    result = widened(effects_with([0.0], [0.0], [0.5, 0.5]), own_tests([0.0], 9), ALONG, Binary())
    assert result.interval.low == pytest.approx(-1, abs=0.01)
    assert result.interval.high == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("ends", [[3.0, 3.0], [3.0, 3.0, 3.0, 3.0]])
def test_a_bound_on_log_counts_is_shown_in_counts(ends):
    by = ALONG if len(ends) == 4 else None
    contrast = Contrast("x", ALONG.trait, ALONG.points, by)
    effects = effects_with([0.0], [0.0], ends, contrast)
    result = widened(effects, own_tests([0.4], 0.1), contrast, Count())
    bound = 0.4 + Z / 10
    assert result.working_interval[1] == pytest.approx(bound)
    # Each of the n ends moves by bound / n: half of them up, and half down.
    assert result.interval.high == pytest.approx(len(ends) * np.exp(3) * np.sinh(bound / len(ends)))


def test_effects_too_faint_and_rare_to_find_are_still_covered():
    """Each of the 60 is missed one time in ten at most, so this fails 1 time in 1,400."""
    rng = np.random.default_rng(0)
    group = np.arange(100) % 2
    truth = np.zeros(1770)
    truth[rng.choice(1770, 60, replace=False)] = 0.25
    edges = rng.normal(size=(100, 1770)) + np.outer(group, truth)
    traits = {"group": np.array(["a", "b"])[group]}
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges).float()), traits)
    fit = nrr.fit(cohort, chains=2, warmup=100, draws=200, seed=0, progress=False)

    table = fit.trends()
    covered = (table["low"] <= truth) & (truth <= table["high"])
    assert covered[truth != 0].sum() >= 46
    least_squares_width = 2 * 1.96 * 0.2
    assert (table["high"] - table["low"]).median() < 0.75 * least_squares_width
