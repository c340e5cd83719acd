"""Four noisy people against many. Their signs have only 8 patterns, and the observed one is the
largest in an eighth of null cohorts. An uncorrected test passes in nearly all of those.

The last tests are of a noisy group that also lacks some of its edges.
"""

import numpy as np
import pytest
import torch
from scipy import stats

from nrr_torch.permutation.edges import permutation_p
from nrr_torch.permutation.exchangeability import Flipper
from nrr_torch.permutation.hypothesis import Hypothesis
from nrr_torch.permutation.leverage import as_if_flipped, observed_deflation, unseen_inflation
from nrr_torch.permutation.omnibus import _strong_edges
from nrr_torch.permutation.subnetworks import FreedmanLane, Graph

pytestmark = pytest.mark.slow

COHORTS, SUBJECTS, PAIRS = 250, 40, 300
TRAIT = (torch.arange(SUBJECTS) < 4).double()


def test_single_edges_of_a_tiny_group_with_lesions_pass_at_the_stated_rate():
    """An exact test fails this once in 200 seeds."""
    flipper = Flipper(torch.empty(0, SUBJECTS, dtype=torch.float64), None)
    rng, passed = np.random.default_rng(0), 0
    for seed in range(COHORTS):
        edges = rng.normal(size=(SUBJECTS, PAIRS))
        edges[:4, :60] *= 3
        passed += permutation_p(torch.tensor(edges), TRAIT, seed, 199, flipper).min() <= 0.05
    assert passed <= stats.binom.isf(0.005, COHORTS, 0.05)


def test_an_observed_correlation_is_lowered_to_that_of_a_flip_with_a_like_column():
    """The column is 1 in the four noisy people, with the trait's signs or with a flip's."""
    trait = (TRAIT - TRAIT.mean()) / (TRAIT - TRAIT.mean()).norm()
    signs = torch.tensor([1.0, -1.0]).repeat(SUBJECTS // 2)
    of_flip = np.corrcoef(trait * signs, TRAIT * signs)[0, 1]
    intercept = torch.full((SUBJECTS, 1), SUBJECTS**-0.5, dtype=torch.float64)
    lowered = as_if_flipped(torch.ones(1), trait, intercept, profile=TRAIT)
    assert lowered.item() == pytest.approx(of_flip)
    assert of_flip < 0.96
    # With equal noise, nothing changes.
    assert as_if_flipped(torch.ones(1), trait, intercept, TRAIT * 0 + 1) == pytest.approx(1)


def test_a_flip_that_leaves_the_only_noisy_people_alone_ties_with_the_observed_omnibus():
    observed = TRAIT - TRAIT.mean()
    flipped = observed * torch.where(torch.arange(SUBJECTS) < 22, 1, -1)
    traits = torch.stack([observed, flipped - flipped.mean()])
    traits = (traits / traits.norm(dim=1, keepdim=True)).float()[None]
    edges = 3 * TRAIT.float()[:, None]
    no_terms = torch.empty(SUBJECTS, 0)
    plain, rescaled = (_strong_edges(edges, traits, [1], x)[0, 1] for x in (None, no_terms))
    assert plain[1] < 0.95 * plain[0]
    torch.testing.assert_close(rescaled[1], rescaled[0])


def test_the_omnibus_gives_a_column_back_the_length_that_the_intercept_took():
    trait = ((TRAIT - TRAIT.mean()) / (TRAIT - TRAIT.mean()).norm()).float()
    intercept = torch.full((SUBJECTS, 1), SUBJECTS**-0.5)
    column = torch.zeros(SUBJECTS)
    column[:4] = torch.tensor([3.0, 2, 1, 2])
    residuals = (column - column.mean())[:, None]
    kept_share = residuals.square().sum() / column.square().sum()
    assert kept_share < 0.92
    deflation = observed_deflation(trait[None], intercept, residuals)
    assert deflation.item() == pytest.approx(kept_share.item(), abs=0.01)


def test_a_flip_joins_a_subnetwork_at_the_t_that_a_like_column_would_give_it():
    """Only the four are noisy, so the intercept takes 4 / 36 of what it leaves of a column."""
    edges = torch.randn(SUBJECTS, PAIRS, generator=torch.Generator().manual_seed(0))
    edges[4:] = 0
    edges[:4] -= edges[:4].mean(0)
    test = FreedmanLane(edges, Hypothesis(TRAIT[None], 0, TRAIT[None][:0], [], None))
    bars = test._bars_of_flips(torch.full((PAIRS,), 5.0))
    np.testing.assert_allclose(bars, 5 / (1 + 4 / 36 * 5**2 / 38) ** 0.5, rtol=1e-4)


def test_a_group_that_lost_half_its_people_weighs_more_in_the_observed_trait():
    """Only that group is noisy, so each variance is the group's share of a trait's squares."""
    in_group = torch.arange(100) < 20
    trait = in_group.double() - 0.2
    seen = torch.stack([torch.arange(100) >= 10, torch.ones(100, dtype=torch.bool)], 1)
    residuals = (in_group[:, None] & seen).float()
    intercept = torch.full((100, 1), 0.1, dtype=torch.float64)
    in_observed = 80 / 90
    in_flips = 10 * 0.8**2 / (10 * 0.8**2 + 80 * 0.2**2)
    inflation = unseen_inflation(trait[None], intercept, residuals, seen)
    assert inflation.tolist() == pytest.approx([in_observed / in_flips, 1])


def test_a_noisy_group_with_unobserved_edges_passes_at_the_stated_rate():
    """An exact test fails each check once in 200 seeds."""
    x = np.arange(100) < 30
    trait = torch.tensor(x[None] * 1.0)
    flipper = Flipper(torch.empty(0, 100, dtype=torch.float64), None)
    graph, bars = Graph(25, False, False), torch.full((PAIRS,), 3.1)
    rng, edges_passed, components_passed = np.random.default_rng(0), 0, 0
    for seed in range(100):
        edges = rng.normal(size=(100, PAIRS)) * (1 + x[:, None])
        edges[rng.random(edges.shape) < 0.4 * x[:, None]] = np.nan
        edges = torch.tensor(edges).float()
        edges_passed += permutation_p(edges, trait[0], seed, 99, flipper).min() <= 0.05
        test = FreedmanLane(edges, Hypothesis(trait, 0, trait[:0], [], None), permutations=99)
        reached = test.largest(graph, bars, seed).max(2) >= graph.largest(test.t[None], bars).max()
        components_passed += reached.sum(1).max() < 5
    assert max(edges_passed, components_passed) <= stats.binom.isf(0.005, 100, 0.05)
