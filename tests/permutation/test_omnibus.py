"""Each check of a rate has a false-alarm rate of 1 in 10,000."""

import numpy as np
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.estimates.algebra import span
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.permutation import omnibus
from nrr_torch.permutation.omnibus import Omnibus, omnibus_p
from nrr_torch.permutation.units import share_within

NULLS = 200


def noise(rng, subjects, regions=12):
    """Edges that share their regions' factors, as correlations do."""
    series = rng.normal(size=(subjects, regions, 30)) + rng.normal(size=(subjects, 1, 30))
    return to_pairs(torch.tensor(series @ series.transpose(0, 2, 1) / 30)).float()


def powers(x, degree=3):
    x = stats.zscore(x)
    return torch.tensor(np.array([stats.zscore(x**power) for power in range(1, degree + 1)]))


def alone(edges, functions, **options):
    return omnibus_p(edges, functions, functions[:0], seed=0, **options)


def assert_uniform(test, draw, or_larger=False):
    p = np.array([test.p(draw(), True, seed) for seed in range(NULLS)])
    for level in (0.05, 0.5):
        low, high = stats.binom.interval(1 - 1e-4, NULLS, level)
        assert low * (not or_larger) <= (p <= level).sum() <= high


@pytest.fixture
def rng(monkeypatch):
    monkeypatch.setattr(omnibus, "omnibus_permutations", lambda *_: 99)
    return np.random.default_rng(0)


@pytest.mark.slow
def test_a_skewed_trait_and_rare_edges_give_no_small_p_values(rng):
    """Flips are conservative here, and the larger p-value is taken."""
    edges = (noise(rng, 40) > 2).float()
    test = Omnibus(edges, torch.zeros(0, 40))
    assert_uniform(test, lambda: powers(rng.lognormal(size=40)), or_larger=True)


def test_a_small_group_that_is_noisier_at_some_edges_does_not_pass(rng):
    """Permutation alone passes it every time. False alarms: 1 in 10,000."""
    small_group, passed = torch.arange(108) < 8, 0
    for _ in range(60):
        edges = torch.tensor(rng.normal(size=(108, 66))).float()
        edges[small_group, :12] *= 4
        passed += alone(edges, powers(small_group.double().numpy(), 1)) <= 0.05
    assert passed <= stats.binom.isf(1e-4, 60, 0.05)


@pytest.mark.slow
def test_a_confound_with_a_huge_effect_is_not_credited_to_a_trait_that_follows_it(rng):
    age = rng.uniform(0, 4, 80)
    edges = noise(rng, 80) + torch.tensor(np.outer(age**2, rng.normal(size=66))).float()
    edges[torch.tensor((rng.random(edges.shape) < 0.3) & (age > 2)[:, None])] = torch.nan
    assert_uniform(Omnibus(edges, powers(age)), lambda: powers(age + rng.normal(0, 0.3, 80)))


@pytest.mark.slow
@pytest.mark.parametrize("adjusted", [True, False])
def test_a_trait_whose_spread_follows_the_sites_noise_does_not_pass(rng, adjusted):
    site = torch.arange(120) % 3
    edges = noise(rng, 120)
    edges = (edges - edges.mean(0)) * (1 + site[:, None])
    others = torch.eye(3)[1 : 1 + 2 * adjusted, site]
    test, spread = Omnibus(edges, others, categories=[site] * adjusted), 3.0 ** site.numpy()
    assert_uniform(test, lambda: powers(spread * rng.normal(adjusted, 1, 120), 1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["between", "random slopes", "both", "few groups"])
def test_scans_of_one_subject_do_not_count_as_several(rng, kind):
    groups = 5 if kind == "few groups" else 30
    group = np.repeat(np.arange(groups), rng.integers(1, 180 // groups, groups))
    time = rng.normal(size=len(group))
    slopes = rng.normal(size=(groups, 66))[group] * time[:, None] * (kind == "random slopes")
    edges = noise(rng, len(group)) + 2 * noise(rng, groups)[group] + torch.tensor(slopes).float()

    def draw():
        each = rng.normal(size=groups)[group]
        mixed = each + 0.5 * rng.normal(size=len(group))
        return powers({"between": each, "random slopes": each * time}.get(kind, mixed), 1)

    codes = torch.tensor(group)
    within = share_within(draw(), codes)
    assert_uniform(Omnibus(edges, torch.zeros(0, len(group)), False, (), codes, within), draw)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("shape", ["line", "rise and fall"])
@pytest.mark.parametrize("where", ["one edge", "all"])
def test_an_effect_passes(rng, directed, shape, where):
    functions = powers(rng.uniform(size=100))
    edges = noise(rng, 100)
    edges = torch.cat([edges, noise(rng, 100)], 1) if directed else edges
    sizes = torch.zeros(edges.shape[1])
    sizes[5] = 0.4
    sizes = sizes if where == "one edge" else torch.tensor(rng.normal(0, 0.05, len(sizes)))
    edges = edges + (functions[int(shape != "line"), :, None] * sizes).float()
    assert alone(edges, functions, directed=directed) <= 0.02


def test_an_effect_within_groups_is_not_drowned_by_what_differs_between_them(rng):
    group, functions = torch.arange(80) // 4, powers(rng.normal(size=80), 1)
    edges = noise(rng, 80) + 30 * noise(rng, 20)[group]
    edges += (functions.T * torch.tensor(rng.normal(0, 0.06, 66))).float()
    assert alone(edges, functions, group=group) <= 0.02


def test_tied_permutations_count_so_three_against_three_cannot_pass():
    trait = powers(np.arange(6) // 3, 1)
    edges = noise(np.random.default_rng(0), 6) + 50 * trait.T.float()
    # Two of the 20 ways to choose three, within four standard errors.
    assert alone(edges, trait, curve=False) == pytest.approx(0.1, abs=0.04)


def test_nothing_left_of_the_edges_or_of_the_trait_gives_p_one(rng):
    trait, edges = powers(rng.normal(size=20)), noise(rng, 20)
    assert alone(torch.ones(20, 66), trait) == 1
    assert alone(torch.full((20, 66), torch.nan), trait) == 1
    assert omnibus_p(edges, trait, trait, seed=0) == 1
    assert omnibus_p(edges, trait, torch.eye(20)[1:], seed=0) == 1


def test_the_p_value_follows_from_the_seed_and_not_from_the_units_or_the_route(monkeypatch):
    rng = np.random.default_rng(0)
    edges, trait = noise(rng, 50), powers(rng.normal(size=50))
    before, p = edges.clone(), alone(edges, trait)
    assert torch.equal(edges, before)
    assert p == alone(edges, trait) != omnibus_p(edges, trait, trait[:0], seed=1)
    assert alone(1e-6 * edges, 1e4 * trait) == pytest.approx(p, abs=0.005)
    monkeypatch.setattr(omnibus, "_MOST_IN_KERNEL", 10)
    assert alone(edges, trait) == pytest.approx(p, abs=0.005)


def test_each_edge_is_regressed_on_the_subjects_who_have_it(rng):
    edges, design = noise(rng, 30).double(), torch.tensor(rng.normal(size=(30, 4)))
    edges[torch.tensor(rng.random(edges.shape) < 0.3)] = torch.nan
    weight = torch.tensor(rng.uniform(1, 2, 30))
    design *= weight[:, None]
    residuals = least_squares(edges, span(design), weight).residuals
    for edge, rest in zip(edges.T, residuals.T, strict=True):
        seen = ~edge.isnan()
        y, x = (edge * weight)[seen].numpy(), design[seen].numpy()
        np.testing.assert_allclose(rest[seen], y - x @ np.linalg.lstsq(x, y)[0], atol=1e-5)
        assert not rest[~seen].any()


def test_the_schizophrenia_example_passes_as_it_does_for_nbs(data):
    folder = data / "schizophrenia"
    cohort = nrr.load(folder / "networks.npz", folder / "subjects.csv", vector_order="lower")
    patient = powers((cohort.traits["group"] == "SZ").to_numpy(float), 1)
    assert alone(to_pairs(cohort.networks), patient, curve=False) <= 0.05


def test_rescans_with_gaps_are_tested_as_the_means_of_what_was_observed():
    rng = np.random.default_rng(0)
    person = torch.arange(80) // 2
    trait = (torch.arange(40) < 12).double()[None]
    edges = noise(rng, 80) + 3 * noise(rng, 40)[person]
    edges[:24][torch.tensor(rng.random((24, edges.shape[1])) < 0.5)] = torch.nan
    means = edges.unflatten(0, (40, 2)).nanmean(1)
    of_scans = omnibus_p(edges, trait[:, person], trait[:0, person], seed=0, group=person)
    assert of_scans == pytest.approx(omnibus_p(means, trait, trait[:0], seed=0), abs=0.002)
