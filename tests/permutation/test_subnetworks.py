"""Each check of a rate has a false-alarm rate of 1 in 10,000."""

import networkx
import numpy as np
import pytest
import torch
from scipy import stats

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.permutation import subnetworks
from nrr_torch.permutation.hypothesis import Hypothesis
from nrr_torch.permutation.subnetworks import FreedmanLane, Graph
from nrr_torch.permutation.units import Orders, Signs
from tests.permutation.test_omnibus import noise

GRAPH, BARS = Graph(12, False, False), torch.full((66,), 1.8)


@pytest.fixture
def rng(monkeypatch):
    monkeypatch.setattr(subnetworks, "subnetwork_permutations", lambda *_: 39)
    return np.random.default_rng(0)


def make(edges, x, others=(), categories=(), group=None):
    others = torch.tensor(np.array(others, float)).reshape(-1, len(x))
    group = None if group is None else torch.tensor(group)
    trait = torch.tensor(np.array([x], float))
    return FreedmanLane(
        edges, Hypothesis(trait, 0, others, [*map(torch.tensor, categories)], group)
    )


def least_squares_t(edges, design):
    """Of the design's first column."""
    slopes, squares, *_ = np.linalg.lstsq(design, edges)
    variance = np.linalg.inv(design.T @ design)[0, 0] * squares / (len(edges) - design.shape[1])
    return slopes[0] / variance**0.5


def extents(t, bar, directed=False):
    source, target = (end.numpy() for end in pair_ends(12, directed=directed))
    graph = networkx.MultiGraph(list(zip(source[t > bar], target[t > bar], strict=True)))
    return [graph.subgraph(x).number_of_edges() for x in networkx.connected_components(graph)]


def noting(function, results):
    def noted(*arguments):
        results.append(function(*arguments))
        return results[-1]

    return noted


def test_the_null_is_that_of_rearranging_the_residuals_and_fitting_again(rng, monkeypatch):
    edges, site, (x, age) = noise(rng, 48), np.arange(48) % 2, rng.normal(size=(2, 48))
    edges += torch.tensor(3 * age + site)[:, None].float()
    test, others = make(edges, x + age, [age, site], [site]), np.c_[np.ones(48), age, site]
    design, edges = np.c_[x + age, others], edges.double().numpy()
    np.testing.assert_allclose(test.t, least_squares_t(edges, design), atol=1e-4)
    fitted = others @ np.linalg.lstsq(others, edges)[0]
    drawn = []
    for scheme in (Orders, Signs):
        monkeypatch.setattr(scheme, "draw", noting(scheme.draw, drawn))
    null = test.largest(GRAPH, BARS, 0)
    orders, signs = (each[1:].numpy() for each in drawn)
    assert (site[orders] == site).all()
    rearranged = [(edges - fitted)[orders.argsort(1)], (edges - fitted) * signs[..., None]]
    for residuals, largest in zip(np.concatenate(rearranged), np.concatenate(null), strict=True):
        t = least_squares_t(fitted + residuals, design)
        assert largest.tolist() == [max(extents(each, 1.8), default=0) for each in (t, -t)]


@pytest.mark.parametrize(("directed", "together"), [(False, False), (False, True), (True, False)])
def test_components_are_networkxs_with_the_largest_first(rng, directed, together):
    t = rng.normal(size=66 * (1 + directed))
    numbers = Graph(12, directed, together).components(torch.tensor(t), torch.tensor(1.4))
    expected = [
        x for side in ([abs(t)] if together else [t, -t]) for x in extents(side, 1.4, directed)
    ]
    assert np.bincount(numbers)[1:].tolist() == sorted(expected, reverse=True)
    assert ((numbers > 0) == (abs(t) > 1.4)).all()


@pytest.mark.parametrize("group", [None, list(range(30, 0, -1))])
def test_an_edge_is_tested_in_the_subjects_who_have_it(rng, group):
    edges, x = noise(rng, 30), np.arange(30) % 2
    edges[torch.tensor(rng.random(edges.shape) < 0.3)] = torch.nan
    edges[:, 0], edges[:, 1], edges[x == 1, 2] = 1.0, torch.nan, torch.nan
    t, values = make(edges, x, group=group).t, edges[:, 3:].double().numpy()
    expected = stats.ttest_ind(values[x == 1], values[x == 0], nan_policy="omit").statistic
    np.testing.assert_allclose(t[3:], expected, atol=1e-4)
    assert t[:3].isnan().all()


def test_groups_give_the_paired_t_or_that_of_their_means(rng):
    person, visit = np.divmod(np.arange(40), 2)
    edges = noise(rng, 40) + 3 * noise(rng, 20)[person]
    first, second = edges.double().numpy().reshape(20, 2, -1).swapaxes(0, 1)
    paired = stats.ttest_rel(second, first).statistic
    np.testing.assert_allclose(make(edges, visit, group=person).t, paired, atol=1e-4)
    apart = stats.ttest_ind((first + second)[:8], (first + second)[8:]).statistic
    np.testing.assert_allclose(make(edges, person < 8, group=person).t, apart, atol=1e-4)


def test_a_scan_that_lacks_an_edge_is_left_out_of_its_groups_mean_and_its_pair(rng):
    person, visit = np.divmod(np.arange(80), 2)
    edges = noise(rng, 80) + 3 * noise(rng, 40)[person]
    edges[torch.tensor((rng.random(edges.shape) < 0.4) & (visit == 1)[:, None])] = torch.nan
    visits = edges.double().numpy().reshape(40, 2, -1)
    means = np.nanmean(visits, 1)
    apart = stats.ttest_ind(means[:15], means[15:]).statistic
    np.testing.assert_allclose(make(edges, person < 15, group=person).t, apart, atol=1e-4)
    paired = stats.ttest_rel(visits[:, 1], visits[:, 0], nan_policy="omit").statistic
    np.testing.assert_allclose(make(edges, visit, group=person).t, paired, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["confound and gaps", "noisy few", "between", "random slopes"])
def test_noise_gives_a_component_no_more_often_than_it_should(rng, kind):
    p, person = [], np.arange(60) // 3
    for seed in range(100):
        edges, (x, age) = noise(rng, 60), rng.normal(size=(2, 60))
        if kind == "confound and gaps":
            edges += torch.tensor(5 * age)[:, None].float()
            edges[torch.tensor((rng.random(edges.shape) < 0.3) & (age > 0)[:, None])] = torch.nan
            test = make(edges, x + age, [age])
        elif kind == "noisy few":
            edges = edges - noise(rng, 60)
            edges[:8] *= 3
            test = make(edges, np.arange(60) < 8)
        else:
            own = 1 if kind == "between" else torch.tensor(x).float()[:, None]
            edges += 3 * (noise(rng, 20) - noise(rng, 20))[person] * own
            test = make(edges, x[person] if kind == "between" else x, group=person)
        real = GRAPH.largest(test.t[None], BARS).max()
        p.append((1 + (test.largest(GRAPH, BARS, seed).max(2) >= real).sum(1).max()) / 40)
    for level in (0.05, 0.5):
        assert (np.array(p) <= level).sum() <= stats.binom.isf(1e-4, 100, level)
    assert np.mean(p) < 0.75
