import numpy as np
import pytest
import torch
from scipy.special import expit, log_expit, logit, softmax

from nrr_torch import Cohort
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.design.settings import Settings
from nrr_torch.models import MODELS
from nrr_torch.models.baseline import fit_baseline, mean_function
from nrr_torch.run.prepare import prepare

NAN = float("nan")
TRAIT = np.repeat([0.0, 1.0, 2.5], [6, 4, 8])


def problem_of(edges, trait, holdout=None, **options):
    cohort = Cohort(to_matrices(torch.as_tensor(edges, dtype=torch.float32)), {"x": trait})
    settings = Settings(**{"model": "paper", "kappa": 0.3, "threads": 1, **options})
    return prepare(cohort, settings, holdout)


def random_edges(subjects=18):
    """Ten pairs, with one never present, one never observed, and scattered gaps."""
    rng = np.random.default_rng(0)
    edges = (rng.random((subjects, 10)) < rng.random(10)).astype(float)
    edges[:, 0], edges[:, 1], edges[:, 2] = 0, NAN, np.arange(subjects) > subjects / 2
    edges[rng.random(edges.shape) < 0.1] = NAN
    return edges


def dense_posterior(edges, trait, kappa):
    """The posterior mean and sd of each probability, on a float64 grid over the three logits."""
    knots, group = np.unique(trait, return_inverse=True)
    members = group == np.arange(len(knots))[:, None]
    present, absent = members @ (edges == 1).astype(float), members @ (edges == 0).astype(float)
    mean = logit((present.sum(1) + 0.5) / (present.sum(1) + absent.sum(1) + 1))
    axis = np.linspace(-15, 15, 61)
    grid = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    precision = np.linalg.inv(10 * np.exp(-kappa * (knots[:, None] - knots) ** 2))
    prior = -((grid - mean) @ precision * (grid - mean)).sum(1, keepdims=True) / 2
    weights = softmax(prior + log_expit(grid) @ present + log_expit(-grid) @ absent, axis=0)
    first, second = (expit(grid.T) ** power @ weights for power in (1, 2))
    return first[group], np.sqrt(second - first**2)[group]


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "draws"), [("numba", 4000), ("torch", 800)])
def test_posterior_matches_a_dense_quadrature(backend, draws):
    edges = random_edges()
    mean, sd = dense_posterior(edges, TRAIT, 0.3)
    result = fit_baseline(problem_of(edges, TRAIT, backend=backend), draws=draws)
    # Five standard errors, if one draw in two is effective: under 1 false alarm in 10,000.
    assert np.abs((result.fitted.numpy() - mean) / sd).max() < 5 / np.sqrt(draws / 2)
    spread = result.snapshots.values().sigmoid().std(0).T.numpy()
    assert spread.mean() == pytest.approx(sd.mean(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kappa", [1e-3, 0.3, 100.0])
def test_prior_covariance_is_ten_times_the_kernel_whatever_the_model(model, kappa):
    trait = np.linspace(0, 10, 40)
    problem = problem_of(random_edges(40), trait, model=model, kappa=kappa, backend="torch")
    features = fit_baseline(problem, warmup=0, draws=1).snapshots.features.double().numpy()
    expected = 10 * np.exp(-kappa * (trait[:, None] - trait) ** 2)
    np.testing.assert_allclose(features.T @ features, expected, atol=4e-3)
    assert len(features) <= {1e-3: 4, 0.3: 25, 100.0: 40}[kappa]


@pytest.mark.slow
def test_dozens_of_functions_let_each_subject_have_its_own_probability():
    edges = np.tile([[1.0, 0.0] * 5, [0.0, 1.0] * 5], (20, 1))
    result = fit_baseline(problem_of(edges, np.arange(40.0), kappa=100.0))
    logits = np.linspace(-20, 20, 4001)
    weights = softmax(log_expit(logits) - logits**2 / 20)
    assert len(result.snapshots.features) == 40
    assert result.fitted[edges == 1].mean() == pytest.approx(weights @ expit(logits), abs=0.01)


def test_hidden_edges_change_nothing():
    edges = random_edges()
    hidden = np.random.default_rng(1).random(edges.shape) < 0.3
    mask = to_matrices(torch.tensor(hidden))
    first, second = (
        fit_baseline(problem_of(each, TRAIT, mask), warmup=5, draws=5).fitted
        for each in (edges, np.where(hidden, 1 - edges, edges))
    )
    assert torch.equal(first, second)


def test_mean_is_the_log_odds_of_the_density_at_each_trait_value():
    edges = torch.zeros(4, 1000)
    edges[0, :100], edges[1, :200], edges[1, 500:], edges[2, :900], edges[3] = 1, 1, NAN, 1, NAN
    mean = mean_function(edges, torch.tensor([1.0, 1.0, 2.0, 3.0]))
    np.testing.assert_allclose(mean, logit([0.2, 0.2, 0.9, 0.48]), atol=0.005)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_empty_full_and_wholly_hidden_networks_fit(value):
    edges = np.resize([0.0, 1.0, 1.0], (18, 10))
    edges[TRAIT == 1] = NAN
    # A fit would refuse edges that never vary, so they are put in afterwards.
    problem = problem_of(edges, TRAIT)
    networks = problem.cohort.networks
    networks[~networks.isnan()] = value
    result = fit_baseline(problem, warmup=20, draws=50)
    assert result.snapshots.values().isfinite().all()
    assert (result.fitted - value).abs().max() < 0.05


@pytest.mark.parametrize(("draws", "kept"), [(1, 1), (100, 100), (400, 100)])
def test_snapshots_are_at_most_a_hundred_of_the_draws(draws, kept):
    result = fit_baseline(problem_of(random_edges(), TRAIT), warmup=3, draws=draws)
    probabilities = result.snapshots.values().sigmoid()
    assert probabilities.shape == (kept, 10, 18)
    if draws == kept:
        torch.testing.assert_close(probabilities.mean(0).T, result.fitted)
