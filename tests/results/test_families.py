"""Whole fits of weighted and directed networks, against effects and noise that were planted."""

import numpy as np
import pandas as pd
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.results.effects import measure_effects
from nrr_torch.results.results import analysis_of
from tests import small

pytestmark = pytest.mark.slow

SUBJECTS, REGIONS = 60, 10
X = np.linspace(-1, 1, SUBJECTS)
SPAN = np.ptp(np.percentile(X, [10, 90]))
LENGTH = {"model": "calibrated", "rank": 2, "dictionary": 2, "warmup": 150, "draws": 100}
LENGTH |= {"chains": 1}
MARGINAL = {"model": "marginal", "rank": None, "dictionary": None, "warmup": 30, "thin": 1}
each_model = pytest.mark.parametrize("model", [{}, MARGINAL], ids=["calibrated", "marginal"])


def noise(sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, (SUBJECTS, REGIONS, REGIONS))


def symmetric(values):
    return np.tril(values, -1) + np.tril(values, -1).mT


def fit(networks, traits=None, **options):
    return small.fit(nrr.Cohort(networks, traits or {"x": X}), **LENGTH | options)


def row(table, source, target):
    (found,) = table.query("source == @source and target == @target").to_dict("records")
    return found


@each_model
def test_a_continuous_effect_is_in_the_users_unit_and_a_constant_edge_does_no_harm(model):
    values = 5000 + noise(100)
    values[:, 3, 1] += 300 * X
    values[:, 5, 2] = 7
    result = fit(symmetric(values), **model)
    trends = result.trends()
    assert trends.query("found")[["source", "target"]].to_numpy().tolist() == [[3, 1]]
    assert row(trends, 3, 1)["effect"] == pytest.approx(300 * SPAN, rel=0.25)
    # The marginal model's is a regression's intercept, to float32's last digits.
    seven = pytest.approx(7, abs=2e-6 * (model is MARGINAL))
    assert [row(trends, 5, 2)[name] for name in ("effect", "at_p10")] == [0, seven]
    assert result.fitted()[:, 5, 2].tolist() == [seven] * SUBJECTS
    if model is not MARGINAL:
        assert analysis_of(result).posterior.record.draws["noise_precision"].max() < 100


def test_a_marginal_curve_has_its_shape_and_a_block_its_mean_effect():
    values = noise(0.3)
    values[:, 9, 0] -= 2 * X**2
    values[:, 8, 1] += 2 * X**2
    values[:, 2:6, 2:6] -= 0.5 * X[:, None, None]
    regions = {"lobe": ["rest"] * 2 + ["core"] * 4 + ["rest"] * 4}
    result = small.fit(
        nrr.Cohort(symmetric(values), {"x": X}, regions=regions), **LENGTH | MARGINAL
    )
    shapes = [row(result.trends(), *ends)["shape"] for ends in ((9, 0), (8, 1), (3, 2))]
    assert shapes == ["rise and fall", "fall and rise", "fall"]
    core = row(result.blocks(), "core", "core")
    assert core["found"] and core["effect"] == pytest.approx(-0.5 * SPAN, abs=0.15)
    curve = result.trajectory(9, 0, at=[-0.8, 0, 0.8])
    np.testing.assert_allclose(curve["mean"], -2 * curve["x"] ** 2, atol=0.3)


def test_a_strong_mean_network_in_few_subjects_leaves_a_new_subjects_band_at_its_standard_error():
    """If a principal factor carries the mean in M's place, the interval is five times as wide."""
    rng, (subjects, regions) = np.random.default_rng(0), (12, 80)
    rows = rng.normal(0, 3, (regions, 1)) * rng.normal(1, 0.03, (subjects, 1, 1))
    values = symmetric(rows @ rows.mT + rng.normal(size=(subjects, regions, regions)))
    result = fit(values, {"x": np.arange(subjects)}, dictionary=3, warmup=400, backend="numba")
    band = result.predict({"x": [5.5]})
    standard_error = values.std(0).mean() / subjects**0.5
    assert 0.5 < float((band.high - band.low).mean()) / (4 * standard_error) < 2


@each_model
def test_with_fishers_z_the_answers_are_still_correlations(model):
    z = 1 + noise(0.1)
    z[:, 3, 1] += X
    mean, *_ = fit(symmetric(np.tanh(z)), fisher=True, **model).predict({"x": [-0.8, 0.8]})
    np.testing.assert_allclose(mean[:, 3, 1], np.tanh([0.2, 1.8]), atol=0.06)


def test_one_wild_draw_does_not_own_a_typical_count():
    result = fit(symmetric(np.floor(np.exp(2 + noise(0.3)))))
    posterior, at = analysis_of(result).posterior, {"x": [0.0]}
    usual = float(result.predict(at).mean[0, 1, 0])
    posterior.record.draws["shared"][0, 0, 0] += 15
    # One draw in 100 is 15 higher on the log scale. A mean of the counts would be over 200,000.
    expected = pytest.approx((1 + usual) * np.exp(0.15) - 1, rel=0.02)
    assert float(result.predict(at).mean[0, 1, 0]) == expected
    assert result.trajectory(1, 0, at=[0.0])["mean"].item() == expected
    assert float(result.to_module()(at)[0, 1, 0]) == expected
    ((edges, *_),) = measure_effects(posterior)
    assert float(edges.ends[:, 0].mean()) == expected
    np.testing.assert_allclose(edges.interval.mean, edges.ends[1] - edges.ends[0])


@each_model
def test_a_directed_effect_on_counts_stays_on_its_own_direction(model):
    logs = 4 + noise(0.3)
    logs[:, 1, 3] += X
    logs[:, 6] -= 6
    result = fit(np.floor(np.exp(logs)), **model)
    assert (result.cohort.family, result.cohort.directed) == ("count", True)
    trends = result.trends()
    assert len(trends) == 90
    assert row(trends, 1, 3)["ratio"] == pytest.approx(np.exp(SPAN), rel=0.25)
    assert row(trends, 1, 3)["found"] and not row(trends, 3, 1)["found"]
    assert row(trends, 6, 0)["at_p10"] < 0.1 and 40 < row(trends, 0, 6)["at_p10"] < 70


@each_model
def test_each_trait_and_contrast_gets_its_own_effect_and_a_confound_takes_its_share(model):
    rng, values = np.random.default_rng(1), noise(0.3)
    confound, kind = X + rng.normal(0, 0.5, SUBJECTS), rng.permutation(["a", "b", "c"] * 20)
    values[:, 3, 1] += X
    values[:, 4, 2] += confound
    values[:, 7, 0] += kind == "c"
    traits = {"x": X, "kind": kind, "confound": confound}
    result = fit(symmetric(values), traits, trait=["x", "kind"], adjust="confound", **model)
    # At 5%, the marginal model's sure edge carries a chance one with a pep near 0.07.
    found = result.trends(0.01 if model is MARGINAL else 0.05).query("found")
    found = found.set_index(["trait", "contrast", "source", "target"])
    expected = {("x", "", 3, 1): SPAN, ("kind", "c vs a", 7, 0): 1, ("kind", "c vs b", 7, 0): 1}
    assert found["effect"].to_dict() == pytest.approx(expected, abs=0.35)
    assert row(result.select("x").trends(), 4, 2)["p_permutation"] > 0.05
    curve = result.select("kind").trajectory(7, 0)
    assert curve["x"].tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(curve["mean"], [0, 0, 1], atol=0.25)
    with pytest.raises(nrr.NrrError, match="select"):
        result.trajectory(7, 0)


@each_model
def test_copies_of_a_subject_are_no_new_evidence_when_grouped(model):
    """Four copies would halve the interval."""
    values = noise(0.3)
    values[:, 3, 1] += X
    copies = np.repeat(np.arange(SUBJECTS), 4)
    scans = values[copies] + np.random.default_rng(1).normal(0, 0.03, values[copies].shape)
    traits = {"x": X[copies], "person": copies}
    once, grouped = (
        row(each.trends(), 3, 1)
        for each in (
            fit(symmetric(values), **model),
            fit(symmetric(scans), traits, group="person", **model),
        )
    )
    # The marginal model's first interval is wider than it need be, so least squares stands for it.
    least_squares = 2 * 1.96 * 0.3 / np.linalg.norm(X) * SPAN
    width = least_squares if model is MARGINAL else once["high"] - once["low"]
    assert grouped["high"] - grouped["low"] > 0.7 * width


@each_model
@pytest.mark.parametrize("family", ["continuous", "count"])
def test_held_out_values_reach_the_scores_and_never_the_fit(family, model):
    """Each subject has a level of their own, with three quarters of the variance."""
    values = 2 + noise(0.4) + np.random.default_rng(1).normal(0, 0.7, (SUBJECTS, 1, 1))
    values = symmetric(np.floor(np.exp(values)) if family == "count" else values)
    hidden = symmetric(noise(1, seed=2)) > 0.85
    result = fit(values, holdout=hidden, **model)
    summary = result.summary()
    assert 0.6 < summary["held_out_gain"] < 0.8
    # Four standard errors, on 530 edges.
    assert summary["held_out_coverage"] == pytest.approx(0.9, abs=0.052)
    short = model | {"holdout": hidden, "warmup": 5, "draws": 5}
    first, second = (fit(each, **short).fitted() for each in (values, values + 9 * hidden))
    assert torch.equal(first, second)


@each_model
def test_validation_of_counts_scores_the_model_against_each_edges_mean(model):
    values = 3 + noise(0.4) + np.random.default_rng(1).normal(0, 0.7, (SUBJECTS, 1, 1))
    cohort = nrr.Cohort(symmetric(np.floor(np.exp(values))), pd.DataFrame({"x": X}))
    options = (
        LENGTH | model | {"warmup": 60, "draws": 30, "thin": 1, "threads": 1, "progress": False}
    )
    result = nrr.validate(cohort, splits=1, shuffles=1, **options)
    gains = result.scores.set_index("predictor")["gain"]
    assert gains["model"] > 0.6 and gains.drop("model").abs().max() < 0.1
    assert "AUC" not in str(result)
