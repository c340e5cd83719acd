"""The calibrated model, end to end, on a cohort whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import nrr_torch as nrr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:NOT CONVERGED")]

SUBJECTS, REGIONS = 160, 14
AGE = np.linspace(10, 70, SUBJECTS)
RISING, PEAKED = [(1, 0), (2, 0), (2, 1), (3, 1)], [(9, 8), (10, 8), (10, 9)]


def predictor(age):
    """Edges differ at random, some change with age, and people differ in ways that don't."""
    values = np.tile(np.random.default_rng(0).normal(0, 0.6, (REGIONS, REGIONS)), (len(age), 1, 1))
    for pair in RISING:
        values[:, *pair] += (age - 40) / 10
    for pair in PEAKED:
        values[:, *pair] += 2 - ((age - 40) / 11) ** 2
    return values


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    chance = special.expit(predictor(AGE) + rng.normal(0, 0.5, (SUBJECTS, 1, 1)))
    lower = np.tril(rng.random(chance.shape) < chance, -1)
    regions = pd.DataFrame(
        {"name": [f"area{v}" for v in range(REGIONS)], "side": ["left"] * 7 + ["right"] * 7}
    )
    cohort = nrr.Cohort(lower | lower.mT, {"age": AGE}, regions=regions)
    return nrr.fit(cohort, chains=2, warmup=300, draws=300, thin=2, threads=1, progress=False)


def test_the_planted_edges_are_found_with_their_shapes_and_few_others(fit):
    trends = fit.trends().set_index(["source", "target"])
    assert fit.settings.model == "calibrated"
    assert set(trends.loc[RISING, "shape"]) == {"rise"}
    assert set(trends.loc[PEAKED, "shape"]) == {"rise and fall"}
    assert trends["found"].sum() <= len(RISING) + len(PEAKED) + 1


def test_a_trajectory_follows_a_rise_and_fall(fit):
    curve = fit.trajectory("area9", 8, at=[15, 28, 40, 52, 65])
    truth = special.expit(predictor(curve["x"].to_numpy())[:, 9, 8])
    np.testing.assert_allclose(curve["mean"], truth, atol=0.15)


def test_the_effect_is_the_change_in_the_prediction_from_the_10th_to_the_90th_percentile(fit):
    prediction, trends = fit.predict({"age": np.percentile(AGE, [10, 90])}), fit.trends()
    change = (prediction.mean[1] - prediction.mean[0]).numpy()
    np.testing.assert_allclose(
        trends["effect"], change[trends["source"], trends["target"]], atol=1e-5
    )
    assert prediction.mean.shape == (2, REGIONS, REGIONS)
    assert torch.equal(prediction.high, prediction.high.mT)


def test_a_predictions_intervals_hold_the_truth_and_are_no_wider_than_they_need_be(fit):
    """One edge alone, in one half of the subjects, would have a width of up to 0.22."""
    ages = np.array([25.0, 55.0])
    prediction = fit.predict({"age": ages})
    offsets = stats.norm.ppf((np.arange(200) + 0.5) / 200, scale=0.5)
    truth = special.expit(predictor(ages)[..., None] + offsets).mean(-1)
    below_diagonal = (slice(None), *np.tril_indices(REGIONS, -1))
    truth, low, high = (
        np.asarray(values)[below_diagonal] for values in (truth, prediction.low, prediction.high)
    )
    # The 182 intervals are of 91 edges, so this is four standard errors below 95%.
    assert np.mean((low <= truth) & (truth <= high)) > 0.86
    assert np.mean(high - low) < 0.22


def test_a_block_is_the_mean_of_its_edges(fit):
    across = fit.predict({"age": 30}).mean[0, :7, 7:].mean().item()
    assert fit.trajectory("left", "right", at=30)["mean"][0] == pytest.approx(across, abs=1e-5)
    trends, blocks = fit.trends(), fit.blocks().set_index(["source", "target"])
    within = trends.loc[trends["source"] < 7, "effect"].mean()
    assert blocks.loc[("left", "left"), "effect"] == pytest.approx(within, abs=1e-5)


def test_a_value_outside_the_data_warns(fit):
    with pytest.warns(nrr.NrrWarning, match="age = 90 is outside the observed range, 10 to 70"):
        fit.predict({"age": [40, 90]})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict({"Age": [40]}), "for 'age' alone"),
        (lambda fit: fit.predict({"age": [40], "sex": [1]}), "for 'age' alone"),
        (lambda fit: fit.predict({"age": ["old"]}), "finite numbers"),
        (lambda fit: fit.predict({"age": []}), "finite numbers"),
        (lambda fit: fit.trajectory("lefft", "right"), "Did you mean 'left'"),
        (lambda fit: fit.trajectory(3, "area3"), "no edge to itself"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(fit, ask, message):
    with pytest.raises(nrr.NrrError, match=message):
        ask(fit)


def test_curves_pass_through_the_average_of_a_real_and_skewed_cohort(data):
    """Without the anchor, the edges between hemispheres lie 2.5 standard errors too low."""
    folder = data / "mrn114"
    cohort = nrr.load(folder / "brain_binary_IQ.RData", regions=folder / "regions.csv")
    fit = nrr.fit(cohort, chains=1, warmup=300, draws=100, thin=3, threads=1, progress=False)
    across = cohort.networks[:, :34, 34:].mean((1, 2)).numpy()
    curve = fit.trajectory("left", "right", at=cohort.traits["FSIQ"])
    assert abs(curve["mean"].mean() - across.mean()) < 0.5 * across.std() / np.sqrt(len(across))
