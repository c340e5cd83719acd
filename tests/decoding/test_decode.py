"""Cross-validated decoding, as a user meets it."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.validation import jobs
from tests import planted
from tests.cluster import inline

pytestmark = pytest.mark.filterwarnings("ignore:Found .* unusual")


def decode(cohort, trait="age", **options):
    return nrr.decode(cohort, trait, **{"folds": 2, "threads": 1, "progress": False} | options)


def value(result, method, score, column="value"):
    return result.scores.set_index(["method", "score"]).loc[(method, score), column]


@pytest.fixture(scope="module")
def of_age(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decoding")
    cohort = planted.with_age(200, site=np.resize(list("abcd"), 200))
    return cohort, decode(cohort, out=folder), folder


def test_a_number_is_predicted_nearly_as_well_as_the_true_model_would(of_age):
    cohort, result, _ = of_age
    covariance = np.cov(planted.noise(20_000).T)
    effect = 0.25 * planted.pattern()
    information = effect @ np.linalg.solve(covariance, effect)
    best_r = (information / (1 + information)) ** 0.5
    assert best_r - 0.05 < value(result, "model", "r") < best_r + 0.03
    assert value(result, "model", "r") > value(result, "cpm", "r")
    table = result.predictions
    assert table.index.equals(cohort.traits.index)
    assert table["observed"].equals(cohort.traits["age"])
    # 200 intervals at 95% cover under 89% once in 5,000.
    assert 0.89 < table["observed"].between(table["low"], table["high"]).mean() < 1


def test_the_scores_of_a_number_are_scikit_learn_s(of_age):
    _, result, _ = of_age
    observed, predicted = result.predictions["observed"], result.predictions["predicted"]
    assert value(result, "model", "r") == pytest.approx(observed.corr(predicted))
    assert value(result, "model", "r2") == pytest.approx(metrics.r2_score(observed, predicted))
    error = metrics.mean_absolute_error(observed, predicted)
    assert value(result, "model", "mae") == pytest.approx(error)
    assert (result.scores["p"] == 0.001).all()
    assert result.scores.eval("low < value < high").all()
    in_b = of_age[0].traits["site"] == "b"
    assert result.by_site["r"][1] == pytest.approx(observed[in_b].corr(predicted[in_b]))


def test_the_files_hold_the_tables_the_report_and_each_fold_s_trace(of_age):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    cohort, result, folder = of_age
    saved = pd.read_csv(folder / "predictions.csv", index_col=0)
    pd.testing.assert_frame_equal(saved, result.predictions, rtol=1e-5)
    page = (folder / "decoding.html").read_text()
    assert "The network predicts age" in page and "By site" in page and "Haufe, Meinecke" in page
    traces = EventAccumulator(str(folder / "decoding-traces")).Reload().Scalars("decode/r/model")
    folds = result.predictions.groupby("fold")
    expected = [rows["observed"].corr(rows["predicted"]) for _, rows in folds]
    assert [point.value for point in traces] == pytest.approx(expected)
    with pytest.raises(nrr.NrrError, match=r"already holds decoding\.html"):
        decode(cohort, out=folder)


def test_the_gap_does_not_fall_with_age():
    table = decode(planted.with_age(400, size=0.1)).predictions
    assert (table["predicted"] - table["observed"]).corr(table["observed"]) < -0.5
    assert abs(table["gap"].corr(table["observed"])) < 0.25


def test_two_levels_give_the_last_one_s_probability_and_scikit_learn_s_scores(tmp_path):
    cohort = planted.with_age(90)
    cohort.traits["stage"] = np.where(cohort.traits["age"] > 45, "old", "middle")
    result = decode(cohort, "stage")
    is_old, chance = result.predictions["observed"] == "old", result.predictions["predicted"]
    assert value(result, "model", "auc") == pytest.approx(metrics.roc_auc_score(is_old, chance))
    assert value(result, "model", "auc") > 0.85
    assert value(result, "model", "log_score") == pytest.approx(-metrics.log_loss(is_old, chance))
    balanced = metrics.balanced_accuracy_score(is_old, chance > chance.mean())
    assert value(result, "model", "balanced_accuracy") == pytest.approx(balanced)
    assert np.ptp(is_old.groupby(result.predictions["fold"]).sum()) <= 2
    assert 'alt="ROC curves"' in result.report(tmp_path).read_text()


def test_the_middle_one_of_three_ordered_levels_is_not_masked():
    level = np.resize([0, 1, 2], 90)
    edges = planted.noise(90) + 0.5 * np.outer(level, planted.pattern())
    result = decode(planted.cohort(edges, dose=np.array(["low", "mid", "high"])[level]), "dose")
    table = result.predictions
    assert list(table) == ["fold", "observed", "predicted", "high", "low", "mid"]
    chances = table[["high", "low", "mid"]]
    expected = metrics.roc_auc_score(table["observed"], chances, multi_class="ovr")
    assert value(result, "model", "auc") == pytest.approx(expected)
    # A linear regression of the indicators would name it for about a third of its people.
    assert (table.query("observed == 'mid'")["predicted"] == "mid").mean() > 0.6


@pytest.mark.parametrize("trait", ["age", "stage"])
def test_a_fold_s_predictions_rest_on_nothing_of_its_own_but_each_network(trait):
    """Its traits are changed, and so are all its networks but one."""
    site = np.resize(["a", "b", "c"], 60)
    cohort = planted.with_age(60, site=site, motion=np.random.default_rng(0).gamma(2, size=60))
    cohort.networks = cohort.networks.exp().mul_(1 - torch.eye(planted.REGIONS))
    cohort.networks[::4, 0, 1] = cohort.networks[::4, 1, 0] = torch.nan
    cohort.traits["stage"] = np.where(cohort.traits["age"] > 40, "old", "young")
    options = {"folds": "site", "adjust": ["site", "motion"], "log": True}
    before = decode(cohort, trait, **options).predictions

    in_a = np.flatnonzero(site == "a")
    cohort.traits.iloc[in_a, 0] = cohort.traits["age"].to_numpy()[in_a[::-1]] + 7
    cohort.traits.loc[site == "a", "stage"] = np.resize(["old", "young"], 20)
    cohort.networks[in_a[1:]] /= 1000
    after = decode(cohort, trait, **options).predictions
    columns = ["predicted", "low", "high"]
    pd.testing.assert_frame_equal(before[columns][:1], after[columns][:1], check_exact=True)
    assert not np.allclose(before["predicted"][site == "b"], after["predicted"][site == "b"])


def test_relatives_stay_together_and_so_give_nothing_away():
    family = np.arange(80) // 2
    edges = planted.noise(40)[family] + 0.4 * planted.noise(80, seed=1)
    cohort = planted.cohort(edges, age=np.random.default_rng(0).normal(size=40)[family], kin=family)
    result = decode(cohort, group="kin")
    assert result.predictions["fold"].groupby(family).nunique().max() == 1
    assert value(result, "model", "r", "low") < 0 < value(result, "model", "r", "p") - 0.01
    cohort.traits["visit"] = np.arange(80) % 2
    with pytest.raises(nrr.NrrError, match="of one group, but differ in 'visit'"):
        decode(cohort, group="kin", folds="visit")


def test_a_network_that_only_shows_its_site_adds_nothing_and_is_warned_of():
    site = np.resize([0, 1, 2], 90)
    edges = planted.noise(90) + np.array([planted.pattern(n) for n in range(3)])[site] / 2
    age = 10 * site + np.random.default_rng(0).normal(0, 4, 90)
    cohort = planted.cohort(edges, age=age, site=np.array(list("abc"))[site])
    with pytest.warns(nrr.NrrWarning, match="only by showing its site"):
        assert value(decode(cohort), "model", "r") > 0.7
    adjusted = decode(cohort, adjust="site")
    assert (
        value(adjusted, "confounds", "r2") > 0.7 and value(adjusted, "confounds", "r", "p") < 0.01
    )
    assert abs(value(adjusted, "added", "r2")) < 0.03
    assert str(adjusted).startswith("The network is not shown to add to what is predicted of age")


def _directed(edges):
    return to_matrices(torch.cat([edges, torch.tensor(planted.noise(80, 5)).float()], 1), 0, True)


def _with_holes(edges):
    holes = torch.rand(edges.shape, generator=torch.Generator().manual_seed(0)) < 0.2
    holes[:, 0] = True
    return to_matrices(edges.masked_fill(holes, torch.nan))


@pytest.mark.parametrize(
    "networks",
    [
        lambda edges: to_matrices((edges > 0).float()),
        lambda edges: to_matrices((edges + 2).exp().floor()),
        _directed,
        _with_holes,
    ],
    ids=["binary", "count", "directed", "missing"],
)
def test_every_kind_of_network_is_decoded(networks):
    age = np.random.default_rng(0).normal(size=80)
    edges = torch.tensor(planted.noise(80) + 0.4 * np.outer(age, planted.pattern())).float()
    result = decode(nrr.Cohort(networks(edges), {"age": age}))
    assert value(result, "model", "r") > 0.8
    assert result.predictions.notna().all(axis=None)


def test_the_trait_s_unit_changes_no_score_but_the_error():
    cohort = planted.with_age(40)
    in_years = decode(cohort).scores["value"]
    cohort.traits["age"] = 1e9 + cohort.traits["age"] * 3e7
    assert decode(cohort).scores["value"].tolist() == pytest.approx(
        (in_years * np.resize([1, 1, 3e7], 9)).tolist(), rel=2e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"trait": "rare", "folds": 10}, r"Only 4 people or groups have rare 'yes'.*--folds 4"),
        ({"trait": "rare", "folds": 2}, "only 2 people or groups have rare 'yes'"),
        ({"trait": "rare", "folds": "site"}, "Without site a, only 0 people"),
        ({"trait": "site", "folds": "site"}, "which is to be predicted"),
        ({"folds": 41}, "only 40 people or groups"),
        ({"folds": 1}, "folds must be a whole number from 2"),
        ({"folds": "sight"}, "Did you mean 'site'"),
        ({"trait": ["age", "rare"]}, "one trait to predict at a time"),
        ({"fold": 3}, "Did you mean 'folds'"),
    ],
)
def test_folds_that_cannot_be_made_are_refused_with_the_cause(options, cause):
    rare = np.where(np.arange(40) < 4, "yes", "no")
    cohort = planted.with_age(40, rare=rare, site=np.repeat(list("abcd"), 10))
    with pytest.raises(nrr.NrrError, match=cause):
        decode(cohort, **options)


def test_folds_on_workers_give_the_tables_of_one_process(monkeypatch):
    monkeypatch.setattr(jobs, "open_workers", inline.open_workers)
    cohort = planted.with_age(40)
    pd.testing.assert_frame_equal(decode(cohort, ray="local").scores, decode(cohort).scores)
