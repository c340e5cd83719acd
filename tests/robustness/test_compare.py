"""Comparing two effects."""

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_pairs
from tests import planted

FIRST = planted.pattern(0)
SECOND = 0.6 * FIRST + 0.8 * planted.pattern(1)
TRUE_R = np.corrcoef(FIRST, SECOND)[0, 1]


def fit_of(effect, people=150, seed=0, first_id=0, scale=1.0):
    x = np.random.default_rng([seed, 7]).normal(size=people)
    edges = planted.noise(people, seed) + np.outer(x, effect)
    return planted.fit(planted.cohort(edges, first_id, x=scale * x), formula="x")


@pytest.fixture(scope="module")
def first():
    return fit_of(0.2 * FIRST)


def test_noise_no_longer_lowers_the_correlation_of_equal_effects(first, tmp_path):
    second = fit_of(0.2 * FIRST, 100, seed=1, first_id=1000)
    row = nrr.compare(first, second, report=tmp_path).iloc[0]
    plain = [
        np.polyfit(x.cohort.traits["x"], to_pairs(x.cohort.networks), 1)[0] for x in (first, second)
    ]
    assert np.corrcoef(plain)[0, 1] + 0.1 < row["correlation"] and row["high"] == 1
    assert row["slope_low"] < 1 < row["slope_high"] and row["p_difference"] > 0.01
    assert row["shared"] == 0
    assert abs(row["replicated"] - row["expected"]) < 0.15 * row["findings"]
    assert "The true maps correlate at" in (tmp_path / "comparison.html").read_text()


def test_the_slope_is_for_one_unit_of_the_trait_and_regions_are_matched_by_name(first):
    second = fit_of(0.3 * SECOND, seed=1, first_id=1000, scale=3)
    row = nrr.compare(first, second).iloc[0]
    assert row["low"] < TRUE_R < row["high"] < 0.9 and row["p_difference"] == 0.001
    assert row["slope_low"] < np.polyfit(0.2 * FIRST, 0.1 * SECOND, 1)[0] < row["slope_high"]

    cohort = second.cohort
    backwards = nrr.Cohort(cohort.networks.flip(1, 2), cohort.traits, regions=planted.NAMES[::-1])
    again = nrr.compare(first, planted.fit(backwards, formula="x")).iloc[0]
    pd.testing.assert_series_equal(again, row, rtol=1e-4)
    renamed = nrr.Cohort(cohort.networks, cohort.traits, regions=["new", *planted.NAMES[1:]])
    with pytest.raises(nrr.NrrError, match=r"Only the first has: r0\. Only the second has: new"):
        nrr.compare(first, planted.fit(renamed, formula="x"))


def test_shared_people_are_found_by_id_and_their_shared_noise_is_taken_out():
    x = np.random.default_rng(0).normal(size=60)
    noise = np.random.default_rng(1).normal(size=(60, planted.PAIRS))
    other = planted.pattern(1) - np.polyfit(FIRST, planted.pattern(1), 1)[0] * FIRST
    cohorts = [planted.cohort(noise + 0.15 * np.outer(x, map_), x=x) for map_ in (FIRST, other)]
    one = planted.fit(cohorts[0], formula="x")
    reordered = planted.fit(cohorts[1].subset(range(59, -1, -1)), formula="x")
    row = nrr.compare(one, reordered).iloc[0]
    assert row["shared"] == 60 and row["low"] < 0 < row["high"]
    cohorts[1].traits.index += "-other"
    as_strangers = nrr.compare(one, planted.fit(cohorts[1], formula="x")).iloc[0]
    assert as_strangers["correlation"] > row["correlation"] + 0.25


def test_a_map_of_noise_gets_no_number(first):
    with pytest.warns(nrr.NrrWarning, match="second map is too weak"):
        row = nrr.compare(first, fit_of(0 * FIRST, seed=1, first_id=1000)).iloc[0]
    assert row[["correlation", "low", "high"]].isna().all()
    assert row["slope_low"] < 0 < row["slope_high"]
    with pytest.raises(nrr.NrrError, match="Give a second fit"):
        nrr.compare(first)


@pytest.mark.parametrize("within", [1, 3])
def test_within_and_between_are_compared_in_the_same_unit(within):
    person = np.arange(200) // 2
    mean = np.random.default_rng(0).normal(50, 15, 100)[person]
    change = np.resize([-2.0, 2.0], 200)
    edges = planted.noise(100)[person] + 0.3 * planted.noise(200, 1)
    edges += 0.02 * np.outer(mean + within * change, FIRST)
    cohort = planted.cohort(edges, age=mean + change, person=person)
    fit = planted.fit(cohort, formula="between(age) + within(age) + (1 | person)")
    row = nrr.compare(fit).iloc[0]
    assert row["slope_low"] < within < row["slope_high"] and row["unit"] == "one unit of age"
    assert (row["p_difference"] < 0.01) == (within != 1)
    slopes = fit.trends().groupby("trait")["slope"].apply(lambda x: np.polyfit(FIRST, x, 1)[0])
    assert slopes.tolist() == pytest.approx([0.02, 0.02 * within], rel=0.35)
