"""New subjects: their unobserved edges, their features, and how unusual they are."""

from dataclasses import replace
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import node_ends, to_pairs
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.embedding import mean_edges
from nrr_torch.results.results import analysis_of
from tests import small
from tests.results.kinds import KINDS, LATENT, MARGINAL, fit_of, fitted, people

QUICK = {"draws": 2, "sweeps": 4}


def predictors_from_the_prior(fit, traits, count, rng):
    """[count, pairs] for a subject in a new group, by the formulas of docs/calibrated.md."""
    problem = analysis_of(fit).posterior.problem
    draw = {
        name: x[0].double().numpy() for name, x in analysis_of(fit).posterior.thinned(1).items()
    }
    x, cell = problem.design.at(traits).mean[0].numpy(), problem.blocks.cell.numpy()

    def normal(names, *shape):
        variance = sum(1 / draw[name] for name in names if name in draw)
        return rng.normal(size=(count, *shape)) * np.sqrt(variance)

    w, predictor = draw["curves"] @ x, draw["shared"]
    shape = len(draw["loadings"]), w.shape[1]
    if fit.settings.model == "paper":
        y = draw["loadings"] @ w + rng.normal(size=(count, *shape))
    else:
        w = w + rng.normal(size=(count, *w.shape)) + normal(["group_factor_precision"], *w.shape)
        if "mode_loadings" in draw:
            h = rng.normal(size=(count, draw["mode_loadings"].shape[1]))
            h = h + normal(["group_mode_precision"], h.shape[1])
            w = w + (h @ draw["mode_loadings"].T).reshape(w.shape)
        y = draw["centres"] + draw["loadings"] @ w
        y = y + normal(["scatter_precision", "group_scatter_precision"], *shape)
        blocks = x @ draw["block_effects"]
        u = blocks[0] + blocks[1:] @ problem.blocks.members.numpy()
        u = u + normal(["cell_precision", "group_cell_precision"], len(u))
        predictor = (
            predictor + x @ draw["local"] + u[:, cell] + normal(["group_edge_precision"], len(cell))
        )
    source, target = (end.numpy() for end in node_ends(shape[0], "cpu", fit.cohort.directed))
    return predictor + (y[:, source] * y[:, target]).sum(-1), draw.get("noise_precision", 1) ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in LATENT if kind != "correlations"])
def test_unobserved_edges_are_those_of_importance_sampling(kind):
    """Each of some 80 means is held to 5 standard errors: a false alarm in under 1 of 10,000."""
    fit, rng = fitted(kind), np.random.default_rng(0)
    family, scale = fit.cohort.family, analysis_of(fit).posterior.problem.scale
    edges = to_pairs(fit.cohort.networks[3], fit.cohort.directed)
    seen = 6 if family == "binary" else 2
    edges[seen:], traits = torch.nan, {"age": torch.tensor([25.0], dtype=torch.float64)}
    traits |= {"sex": torch.ones(1, dtype=torch.float64)} if fit.settings.adjust else {}
    predictor, sd = predictors_from_the_prior(fit, traits, 60_000, rng)
    own, near = edges[:seen].double().numpy(), predictor[:, :seen]
    if family == "binary":
        chance, means = special.expit((2 * own - 1) * near), special.expit(predictor)
    elif family == "count":
        with np.errstate(divide="ignore"):
            low, high = (stats.norm.cdf(np.log(own + k), near, sd[:seen]) for k in (0, 1))
        chance = high - low
        means = np.log1p(np.floor(np.exp(predictor + sd * rng.normal(size=predictor.shape))))
    else:
        chance = stats.norm.pdf((own - scale.centre) / scale.unit, near, sd[:seen])
        means = predictor * scale.unit + scale.centre
    weights = chance.prod(1) / chance.prod(1).sum()
    expected = weights @ means
    copies = {name: values.expand(256) for name, values in traits.items()}
    found = mean_edges(analysis_of(fit).posterior, edges.expand(256, -1), copies, 1, 80, 0).numpy()
    error = np.sqrt(weights**2 @ (means - expected) ** 2 + found.var(0) / len(found))
    # The mean of log(1 + count) is taken along a curve that is within 0.02 of its steps.
    close = np.abs(found.mean(0) - expected) < 5 * error + 0.02 * (family == "count")
    # On an observed weighted edge, a new group's own part is taken as noise.
    assert close[seen if kind == "scans of counts" else 0 :].all()
    # Ignoring the subject's edges would not pass.
    assert np.abs((means.mean(0) - expected) / error).max() > 10


@cache
def study(family, model="calibrated"):
    edges, traits = people(60, 14, family)
    if model == "marginal":
        return fit_of(edges, traits, warmup=20, draws=30, thin=1, **MARGINAL)
    return fit_of(
        edges, traits, warmup=100, draws=30, thin=2, backend="auto", rank=6, dictionary=12
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The network of subject")
@pytest.mark.parametrize(
    "kind", [("binary",), ("continuous",), ("count", "marginal")], ids=" ".join
)
def test_ordinary_subjects_are_seldom_unusual_and_their_hidden_edges_are_found(kind):
    """With 60 subjects to rank by, the limits give a false alarm in about 1 of 100."""
    fit, (edges, traits) = study(*kind), people(50, 14, kind[0], seed=1)
    hidden = np.tril(np.random.default_rng(0).random(edges.shape) < 0.2, -1)
    hidden |= hidden.swapaxes(1, 2)
    found = fit.embed(np.where(hidden, np.nan, edges), traits, draws=8, sweeps=40)
    assert (found.unusual["p"] <= 0.05).sum() <= 9
    assert abs(found.unusual["p"].mean() - 0.5) < 3.5 / (12 * 50) ** 0.5
    by_age = fit.to_module(draws=8)(torch.tensor(traits["age"].to_numpy()))
    own, usual = (((x.numpy() - edges)[hidden] ** 2).mean() for x in (found.networks, by_age))
    assert own < usual


@pytest.mark.slow
@pytest.mark.parametrize("model", [(), ("marginal",)], ids=str)
def test_a_damaged_region_and_a_wrong_age_are_flagged(model):
    fit, (edges, traits) = study("continuous", *model), people(50, 14, "continuous", seed=1)
    youngest = traits["age"].idxmin()
    edges, age = edges[[youngest] * 3], traits["age"][youngest]
    edges[1, 5] = edges[1, :, 5] = edges[1, 5] - 0.5
    found = fit.embed(edges, {"age": [age, age, 70]}, **QUICK)
    assert (found.unusual["p"] < 0.05).tolist() == [False, True, True]
    assert found.regions[1].argmin() == 5
    aspects = found.unusual[["edges", "regions", "traits"]]
    assert aspects.idxmax(axis=1).tolist()[1:] == ["regions", "traits"]


@pytest.mark.slow
def test_features_are_principal_components_whatever_the_rotation():
    fit, (edges, traits) = study("continuous"), people(3, 14, "continuous", seed=2)
    found = fit.embed(edges, traits)
    known = to_pairs(fit.fitted()).double().numpy()
    _, sizes, axes = np.linalg.svd(known - known.mean(0), full_matrices=False)
    scores = (to_pairs(found.networks).numpy() - known.mean(0)) @ axes[:16].T / sizes[:16] * 59**0.5
    np.testing.assert_allclose(found.features.abs(), np.abs(scores), atol=0.01)

    turn = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0)))[0]
    draws = dict(analysis_of(fit).posterior.record.draws)
    draws["centres"], draws["curves"] = draws["centres"] @ turn, turn.T @ draws["curves"]
    turned = nrr.Fit(
        Analysis(
            replace(
                analysis_of(fit).posterior,
                record=replace(analysis_of(fit).posterior.record, draws=draws),
            )
        )
    )
    moved = turned.embed(edges, traits).features - found.features
    assert moved[:, :4].abs().max() < 0.1 * found.features[:, :4].std()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_embeds_a_subject_and_one_with_no_edge_observed(kind):
    fit = fitted(kind)
    edges = fit.cohort.networks[:2].clone()
    edges[1], state = torch.nan, torch.get_rng_state()
    found = fit.embed(edges, fit.cohort.traits[:2], **QUICK)
    assert found.networks.shape == (2, 5, 5) and found.networks.isfinite().all()
    assert found.unusual["p"].isna().tolist() == [False, True]
    assert torch.equal(torch.get_rng_state(), state)
    if "correlations" in kind:
        assert found.networks[:, 0, 1].tolist() == pytest.approx([0.25, 0.25])


@cache
def named(names="abcdefgh"):
    return small.fit(nrr.Cohort(small.networks(), {"age": small.ages()}, regions=list(names)))


ORDER, AGES = [3, 0, 7, 1, 2, 6, 5, 4], {"age": [10, 20]}
NAMES, EDGES = np.array(list("abcdefgh")), small.networks()[8:10]
SHUFFLED = EDGES[:, ORDER][:, :, ORDER]


def test_named_regions_may_come_in_any_order():
    expected = named().embed(EDGES, AGES, **QUICK).networks
    frames = [pd.DataFrame(each, NAMES[ORDER], NAMES[ORDER]) for each in SHUFFLED]
    for given in (
        nrr.Cohort(SHUFFLED, AGES, regions=np.char.upper(NAMES[ORDER])),
        nrr.Cohort([nx.from_pandas_adjacency(each) for each in frames], AGES),
        nrr.Cohort([pd.DataFrame(EDGES[0], NAMES, NAMES), frames[1]], AGES),
    ):
        assert torch.equal(named().embed(given, **QUICK).networks, expected)
    assert torch.equal(named().embed(frames, AGES, **QUICK).networks, expected)


def test_a_bare_array_is_in_the_fit_s_order_even_if_its_regions_are_named_by_numbers():
    numbered = named("30712654")
    expected = named().embed(EDGES, AGES, **QUICK).networks
    assert torch.equal(numbered.embed(EDGES, AGES, **QUICK).networks, expected)
    with pytest.raises(nrr.NrrError, match="same numbers or mere positions"):
        numbered.embed(nrr.Cohort(EDGES, AGES))


def test_an_order_that_names_cannot_confirm_gets_a_warning():
    with pytest.warns(nrr.NrrWarning, match="regions have no names"):
        named("01234567").embed(nrr.Cohort(EDGES, AGES, regions=NAMES), **QUICK)
    edges, traits = people(2, 14, "continuous", seed=1)
    edges[1] = np.roll(edges[1], 3, (0, 1))
    with pytest.warns(nrr.NrrWarning, match="subject 1 is little like.*fit's order"):
        study("continuous").embed(edges, traits, **QUICK)


def test_subjects_without_the_trait_are_set_against_every_age_with_a_warning():
    """The youngest is ordinary, as they would not be at 70. A damaged region still shows."""
    fit = study("continuous", "marginal")
    edges, traits = people(50, 14, "continuous", seed=1)
    edges = edges[[traits["age"].idxmin()] * 2]
    edges[1, 5] = edges[1, :, 5] = edges[1, 5] - 0.5
    with pytest.warns(nrr.NrrWarning, match="have no 'age'"):
        without_age = fit.embed(edges, **QUICK)
    assert (without_age.unusual["p"] < 0.05).tolist() == [False, True]
    assert fit.embed(edges[:1], {"age": [70]}, **QUICK).unusual["p"].item() < 0.05


def test_one_matrix_is_one_subject_and_is_left_as_it_was():
    matrix = EDGES[0].copy()
    with pytest.warns(nrr.NrrWarning, match="have no 'age'"):
        alone = named().embed(matrix, **QUICK)
        in_a_stack = named().embed(EDGES[:1].copy(), **QUICK)
    assert torch.equal(alone.networks, in_a_stack.networks)
    assert np.array_equal(matrix, small.networks()[8])


@pytest.mark.parametrize(
    ("networks", "traits", "cause"),
    [
        (EDGES[:, :7, :7], AGES, "have 7 regions, but the fit has 8"),
        (nrr.Cohort(EDGES, AGES, regions=list("abcdefgz")), None, r"regions \(z\) cannot"),
        (nrr.Cohort(EDGES, AGES, regions=list("abcdefgg")), None, r"regions \(g\) cannot"),
        (nrr.Cohort(EDGES, AGES), AGES, "its own traits"),
        (EDGES * 0.5, AGES, "must be 0 or 1"),
        (np.tril(EDGES), AGES, "not symmetric"),
        (EDGES, {"age": [10, np.nan]}, "missing or infinite for subject 1"),
    ],
)
def test_networks_that_do_not_suit_the_fit_are_refused(networks, traits, cause):
    with pytest.raises(nrr.NrrError, match=cause):
        named().embed(networks, traits)
