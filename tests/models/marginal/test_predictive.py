"""Single subjects under the marginal model, and cohorts with gaps or with next to nothing."""

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.results.checks import check_table
from nrr_torch.results.results import analysis_of
from tests import small
from tests.results.kinds import people

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:Only . independent", "ignore:The omnibus", "ignore:NOT CONVERGED"
    ),
]


def fit(edges, traits, **options):
    usual = {"model": "marginal", "trait": "age", "draws": 30, "thin": 1, "backend": "torch"}
    return small.fit(nrr.Cohort(edges, traits), **usual | options)


def put(edges, value, subjects=slice(None)):
    edges[subjects, 3, 2] = edges[subjects, 2, 3] = value


def row(result):
    return result.trends().set_index(["source", "target"]).loc[3, 2]


@pytest.mark.parametrize("directed", [False, True])
def test_a_subjects_edges_are_the_conditional_mean_of_a_dense_solve(directed):
    edges, traits = people(24, 8, "continuous", directed)
    edges[5, 1], edges[5, :, 1] = np.nan, np.nan
    result = fit(edges, traits)
    learned = analysis_of(result).posterior.model.learned
    noise, directions = learned.noise.variances(0), learned.noise.directions()
    axes = directions.spectrum.expand(torch.eye(directions.members.shape[1]))
    axes = torch.cat([learned.noise.loadings, axes]).double()
    smooth = axes.T * torch.cat([noise.factors, noise.bands @ directions.members]) @ axes

    # These are centred on 0, and would only add their Monte Carlo error to the mean.
    analysis_of(result).posterior.record.draws["level"].zero_()
    mean = to_pairs(result.predict(traits[5:6][["age"]]).mean[0], directed)
    own = to_pairs(result.cohort.networks[5], directed)
    residual = directions.entries.padded((own - mean) / learned.unit).double()
    seen = ~residual.isnan()
    solved = torch.linalg.solve((smooth + noise.own.diag())[seen][:, seen], residual[seen])
    expected = (smooth[:, seen] @ solved)[: len(mean)]
    assert expected.std() > 5 * 0.02
    for found in (result.fitted()[5], result.embed(edges[5:6], traits[5:6]).networks[0]):
        found = (to_pairs(found, directed) - mean) / learned.unit
        np.testing.assert_allclose(found, expected, atol=0.02)


def test_held_out_intervals_cover_where_the_noise_is_learned_from_few_subjects():
    """Such directions fit their own subjects too well."""
    cohort = people(20, 24, "continuous")
    covered = [fit(*cohort, holdout=0.2, seed=n).summary()["held_out_coverage"] for n in range(3)]
    # Four standard errors, on 1,650 edges.
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


def test_an_edge_that_half_of_few_subjects_lack_keeps_its_variance():
    """Half of 10 subjects leave 2 of 7 residuals, and not half. The standard error is 0.06."""
    rng = np.random.default_rng(0)
    edges, lacking = rng.normal(size=(10, 30, 30)), rng.random((30, 30)) < 0.3
    edges[:5, lacking] = np.nan
    traits = {"age": np.resize(["a", "b"], 10), "site": np.resize(list("ppqq"), 10)}
    learned = analysis_of(fit(edges, traits, adjust="site", draws=1)).posterior.model.learned
    own = learned.noise.own[0, : len(learned.unit)] * learned.unit**2
    lacking = to_pairs(torch.from_numpy(lacking), True)
    assert own[lacking].mean() / own[~lacking].mean() == pytest.approx(1, abs=0.2)


def test_a_curve_passes_through_the_subjects_who_have_the_edge_however_it_is_shrunk():
    """Least squares on the youngest third would put the cohort's mean several sds away."""
    edges = np.random.default_rng(0).normal(size=(24, 8, 8))
    edges[8:, :2] = np.nan
    age = np.arange(24.0)
    curves = fit(edges, {"age": age}).to_module()({"age": age})[:, :2, 2:]
    np.testing.assert_allclose(curves[:8].mean(0), edges[:8, :2, 2:].mean(0), atol=0.3)
    assert curves.abs().max() < 2


def test_an_edge_that_the_strongest_networks_lack_follows_their_other_edges():
    """The other half's mean is 1.6 too low for them. So few subjects recover only most of that."""
    rng = np.random.default_rng(0)
    edges = np.sort(rng.normal(size=24))[:, None, None] + rng.normal(0, 0.3, (24, 12, 12))
    hidden = (np.arange(24) >= 12)[:, None, None] & (rng.random((12, 12)) < 0.2)
    hidden &= ~np.eye(12, dtype=bool)
    fitted = fit(np.where(hidden, np.nan, edges), {"age": rng.permutation(24)}).fitted().numpy()
    assert abs((fitted - edges)[hidden].mean()) < 0.4


@pytest.mark.parametrize(("family", "value"), [("continuous", 0.25), ("count", 0)])
def test_a_constant_edge_keeps_its_value_where_some_lack_it(family, value):
    edges, traits = people(24, 6, family)
    put(edges, value)
    put(edges, np.nan, slice(8))
    result = fit(edges, traits)
    assert row(result)[["effect", "low", "high", "found"]].tolist() == [0, 0, 0, False]
    np.testing.assert_allclose(result.fitted()[:, 3, 2], value, atol=1e-6)


@pytest.mark.parametrize("have", [0, 1])
def test_an_edge_that_next_to_nobody_has_is_less_sure_than_the_others(have):
    edges, traits = people(40, 6, "continuous")
    put(edges, np.nan, slice(have, None))
    result = fit(edges, traits)
    predicted, table = result.predict({"age": [40]}), result.trends()
    widths = (predicted.high - predicted.low)[0]
    assert widths[3, 2] > 2 * to_pairs(widths).median()
    assert np.isnan(row(result)["effect"]) and table["effect"].count() == len(table) - 1


def test_a_subject_with_no_edges_changes_nothing_and_is_fitted_by_its_traits():
    edges, traits = people(24, 6, "continuous")
    edges[0] = np.nan
    whole, rest = fit(edges, traits, trait="sex"), fit(edges[1:], traits[1:], trait="sex")
    np.testing.assert_allclose(whole.trends()["effect"], rest.trends()["effect"], atol=1e-3)
    expected = whole.predict({"sex": traits["sex"][0]}).mean[0]
    np.testing.assert_allclose(whole.fitted()[0], expected, atol=0.02)


def test_a_level_with_no_edges_is_refused():
    edges, traits = people(24, 6, "continuous")
    edges[traits["sex"] == "m"] = np.nan
    with pytest.raises(nrr.NrrError, match="No edge is observed in any subject whose sex is 'm'"):
        fit(edges, traits, trait="sex")


@pytest.mark.parametrize("family", ["binary", "count"])
def test_replicates_are_possible_networks_with_the_fitted_mean_where_edges_are_rare(family):
    """Cutting a normal off at 0 would double it, and rounding one at a half would halve it."""
    rng = np.random.default_rng(0)
    edges = (rng.random((40, 10, 10)) < 0.1) * (1 if family == "binary" else 20)
    result = fit(edges, {"age": np.arange(40)})
    predictive = analysis_of(result).posterior.predictive
    replicates = torch.stack(list(predictive.replicates(torch.arange(40), 20, rng)))
    values = predictive.problem.family.shown(replicates)
    assert values.min() == 0 and (values - values.round()).abs().le(1e-4 * values).all()
    assert float(replicates.mean()) == pytest.approx(float(predictive.fitted.mean()), rel=0.1)
    for means in (result.fitted(), *result.predict({"age": [0, 39]})):
        assert means.min() >= 0 and means.max() <= edges.max()


@pytest.mark.parametrize(
    ("subjects", "regions", "family", "directed"),
    [(6, 3, "count", False), (6, 4, "continuous", True), (24, 3, "binary", False)],
)
def test_the_smallest_cohorts_give_every_result(subjects, regions, family, directed):
    edges, traits = people(subjects, regions, family, directed)
    result = fit(edges, traits, holdout=0.4)
    assert np.isfinite(result.trends()[["effect", "low", "high", "pep", "q"]]).all(axis=None)
    assert result.fitted().isfinite().all() and result.summary()["model"] == "marginal"
    assert result.embed(edges[:1], traits[:1]).networks.isfinite().all()
    posterior = analysis_of(result).posterior
    assert check_table(posterior.problem, {"model": posterior.predictive})["inside"].mean() > 0.8
