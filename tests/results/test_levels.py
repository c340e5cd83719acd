"""Regions, subnetworks, standardised effects and the course of a curve, through a fit."""

from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends, to_matrices
from nrr_torch.results.course import COLUMNS, Course
from nrr_torch.results.results import analysis_of
from tests import small
from tests.results import kinds
from tests.run.test_released import RELEASED

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")
SHORT = {"model": "marginal", "warmup": 20, "draws": 60, "thin": 1, "backend": "torch"}
AGE, ARM = np.linspace(0, 100, 120), np.resize([*"abba"], 120)


@cache
def edges():
    """With age, the edges of region 0 rise, those of 1 go both ways, and 9-8 peaks at 40. In arm b,
    those of region 7 are lower.
    """
    source, target = (end.numpy() for end in pair_ends(10))
    values = np.random.default_rng(0).normal(size=(120, 45))
    values += np.outer(AGE / 30, (target == 0) + (target == 1) * (-1) ** source)
    values[:, -1] -= ((AGE - 40) / 15) ** 2
    return values - 2 * np.outer(ARM == "b", (source == 7) | (target == 7))


@cache
def fitted():
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges())), {"age": AGE, "arm": ARM})
    return small.fit(cohort, trait=["age", "arm"], **SHORT)


@pytest.mark.slow
def test_a_hub_is_found_and_one_whose_edges_go_both_ways_still_shows():
    regions = fitted().select("age").regions()
    assert regions["shape"][0] == "rise" and regions["edges_rising"][0] == 9
    assert (regions["edges_rising"][1], regions["edges_falling"][1]) == (5, 4)
    assert abs(regions["effect"][1]) < regions["effect"][0] / 4
    assert regions["edges_found"].sum() == 2 * fitted().select("age").trends()["found"].sum()
    assert fitted().select("arm").regions().loc[7, ["shape", "edges_falling"]].tolist() == [
        "lower",
        9,
    ]


@pytest.mark.parametrize("kind", ["paper", "directed counts"])
def test_a_regions_effect_is_that_on_the_mean_of_its_edges(kind):
    fit, ends = kinds.fitted(kind), np.percentile(np.linspace(10, 70, 12), [10, 90])
    working, shown = (np.log1p, np.expm1) if "counts" in kind else (np.array, np.array)
    networks = working(fit.predict({"age": ends}).mean.numpy())
    means = shown((networks.sum(1) + networks.sum(2)) / 8)
    np.testing.assert_allclose(fit.regions()["effect"], means[1] - means[0], atol=2e-3)


@pytest.mark.slow
def test_a_standardised_effect_is_in_residual_sds_and_counts_are_on_their_log_scale():
    counts = np.exp(3 + edges() / 2).round()
    cohort = nrr.Cohort(to_matrices(torch.tensor(counts)), {"arm": ARM})
    fit, logs = small.fit(cohort, **SHORT | {"draws": 200}), np.log1p(counts)
    source, target = (end.numpy() for end in pair_ends(10))
    stars = np.stack([logs[:, (source == x) | (target == x)].mean(1) for x in range(10)], 1)
    for table, values in ((fit.trends(), logs), (fit.regions(), stars)):
        pooled = np.sqrt(sum(values[arm == ARM].var(0, ddof=1) for arm in "ab") / 2)
        np.testing.assert_allclose(table["standardised"], np.log(table["ratio"]) / pooled, 1e-4)
        assert "peak" not in table
    # Cohen's d of two arms of 60 has a standard error of sqrt(2 / 60), were its sd known.
    hub = fit.trends().query("source == 7 and target > 1")
    widths = (hub["standardised_high"] - hub["standardised_low"]) / 3.92 / (2 / 60) ** 0.5
    assert widths.between(0.4, 1.3).all() and hub["standardised"].between(-2.6, -1.4).all()


def test_a_planted_peak_is_placed_and_only_findings_have_a_course():
    table = fitted().trends()
    turn, rise = table.iloc[44], table.iloc[0]
    assert turn["peak_low"] <= 40 <= turn["peak_high"] and abs(turn["peak"] - 40) < 5
    assert turn["rises_from"] < 20 < turn["rises_to"] <= 45
    assert 35 <= turn["falls_from"] < 60 < 90 < turn["falls_to"] <= turn["trough"] == 100
    assert rise["rises_from"] < 50 < rise["rises_to"] and np.isnan(rise["falls_from"])
    assert table.loc[~table["found"] | (table["trait"] == "arm"), COLUMNS].isna().all(axis=None)
    assert fitted().regions().loc[0, "rises_to"] > 50


def test_a_course_takes_the_sure_run_that_changes_most():
    curves = torch.tensor([0.0, 1, 0, 2, 5, 4]).repeat(100, 1)
    curves[:10, -1] = 6
    course = Course(torch.arange(6.0), 1)
    for some in curves[..., None].split(30):
        course.add(some)
    row = dict(zip(COLUMNS, course.result()[0], strict=True))
    assert [row[name] for name in COLUMNS[:4]] == [2, 4, 1, 2]
    assert [row[name] for name in COLUMNS[4:7]] == pytest.approx([3.5 + 5 / 9, 3.5, 5])


@pytest.mark.slow
def test_subnetworks_and_the_edges_table_agree():
    fit = fitted().select("arm")
    found, members, table = fit.subnetworks(), fit.subnetworks(by_edge=True), fit.trends()
    first = found.iloc[0]
    assert first[["direction", "edges", "regions", "found"]].tolist() == ["lower", 9, 10, True]
    assert 1 / 5000 <= first["p_one_sided"] <= first["p"] < 0.001
    assert table["component"].value_counts().drop(0).tolist() == found["edges"].tolist()
    assert len(members) == len(members.merge(table, on=["source", "target", "t", "component"]))
    age = fitted().select("age")
    apart, together = age.subnetworks(), age.subnetworks(together=True)
    assert set(apart["direction"]) == {"rise", "fall"} and set(together["direction"]) == {"both"}
    assert together["edges"][0] == apart["edges"].sum()
    # Beside the intercept and the arm, the spline of age takes 6 degrees of freedom.
    by_p, by_t = fit.subnetworks(edge_p=0.1), fit.subnetworks(stats.t.isf(0.05, 112))
    pd.testing.assert_frame_equal(by_p, by_t)
    assert fit.subnetworks(99).empty and list(fit.subnetworks(99)) == list(found)


@pytest.mark.parametrize(
    "wrong",
    [{"threshold": -3.1}, {"threshold": "3"}, {"edge_p": 1}, {"threshold": 2, "edge_p": 0.1}],
)
def test_an_impossible_threshold_is_refused(wrong):
    with pytest.raises(nrr.NrrError, match=next(iter(wrong))):
        fitted().subnetworks(**wrong)


@pytest.mark.parametrize("name", ["format-1-paper", "format-2-weighted"])
def test_a_released_run_keeps_its_columns_and_its_regions_are_means_of_its_saved_edges(name):
    fit = nrr.open_run(RELEASED / name)
    saved = pd.read_csv(RELEASED / name / "edges.csv")
    assert list(fit.trends())[: saved.shape[1]] == list(saved)

    keys = ["contrast", "region"] if "contrast" in saved else ["region"]
    at_each_end = pd.concat([saved.assign(region=saved[end]) for end in ("source", "target")])
    expected = at_each_end.groupby(keys)["effect"].mean()
    effects = fit.regions().set_index(keys)["effect"]
    assert effects.to_dict() == pytest.approx(expected.to_dict(), abs=1e-4)


def test_a_released_runs_subnetwork_joins_the_edges_that_pass_scipys_t():
    fit = nrr.open_run(RELEASED / "format-1-paper")
    age = fit.cohort.traits["age"].to_numpy()
    seen_edges = analysis_of(fit).problem.edges().numpy()
    passing = nx.Graph()
    for source, target, values in zip(*pair_ends(6), seen_edges.T, strict=True):
        seen = ~np.isnan(values)
        line = stats.linregress(age[seen], values[seen])
        if line.slope > line.stderr:
            passing.add_edge(int(source), int(target))
    assert nx.is_connected(passing) and 0 < passing.number_of_edges() < 15

    edges = fit.subnetworks(threshold=1.0, by_edge=True).query("component == 1")
    assert set(edges["direction"]) == {"rise"}
    assert nx.utils.edges_equal(nx.from_pandas_edgelist(edges).edges, passing.edges)


@pytest.mark.slow
def test_the_published_components_are_found(data):
    folder = data / "schizophrenia"
    cohort = nrr.load(folder / "networks.npz", folder / "subjects.csv", vector_order="lower")
    first = small.fit(cohort, trait="group", **SHORT).subnetworks().iloc[0]
    assert first[["direction", "edges", "regions"]].tolist() == ["lower", 40, 29]
    assert first["p_one_sided"] == pytest.approx(0.04, abs=0.015)
    fit = small.fit(nrr.load(data / "nbr/frontal2D.rda"), trait="Group", **SHORT)
    assert fit.subnetworks(edge_p=0.01, together=True)["edges"][0] == 28
