"""An effect on part of the network: where it is present, and the guard on the rest."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends, to_matrices
from nrr_torch.models.marginal import guard
from nrr_torch.models.marginal.model import MarginalModel
from nrr_torch.models.marginal.presence import learn_presence
from nrr_torch.results.results import analysis_of

REGIONS, SUBJECTS = 36, 100
SOURCE, TARGET = (end.numpy() for end in pair_ends(REGIONS))
pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")


def fitted(mask, mean_edge=0.0, seen=1.0, regions=None):
    """People differ in their latent positions, and the trait moves those too, within the mask."""
    rng = np.random.default_rng(0)
    mean, x = rng.normal(size=(REGIONS, 3)), rng.normal(size=SUBJECTS)

    def networks(count):
        moves = rng.normal(size=(count, REGIONS, 3)) @ mean.T
        return (moves + moves.swapaxes(1, 2))[:, SOURCE, TARGET] / 6**0.5

    slope = 0.4 * networks(1)[0] * mask
    edges = networks(SUBJECTS) + 0.7 * rng.normal(size=(SUBJECTS, len(mask))) + np.outer(x, slope)
    edges = (edges + mean_edge) * seen
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges)), {"x": x}, regions=regions)
    short = {"chains": 2, "warmup": 60, "draws": 150, "progress": False, "threads": 1}
    return nrr.fit(cohort, formula="x", **short), slope


@pytest.mark.slow
def test_an_effect_on_some_regions_rows_is_not_carried_to_the_rest():
    mask = (SOURCE % 3 == 0) | (TARGET % 3 == 0)
    fit, slope = fitted(mask)
    active, edges = analysis_of(fit).posterior.model.learned.active[0].numpy(), fit.trends()
    assert active[mask].mean() > 0.8 and active[~mask].mean() < 0.2
    right = np.sign(edges["effect"]) == np.sign(slope)
    assert edges["found"].sum() > 120 and right[edges["found"]].mean() > 0.95
    assert ((edges["low"] > 0) | (edges["high"] < 0))[edges["found"]].all()
    assert edges["found"].equals(edges["q"] <= 0.05)


@pytest.mark.slow
def test_an_effect_on_the_strongest_tenth_is_confined_to_it():
    """No set of regions has these edges, so the block model must not have a veto."""
    mean_edge = 10 * np.random.default_rng(1).random(len(SOURCE))
    mask = mean_edge > np.quantile(mean_edge, 0.9)
    fit, _ = fitted(mask, mean_edge)
    active = analysis_of(fit).posterior.model.learned.active[0].numpy()
    assert active[mask].mean() > 0.9 and active[~mask].mean() < 0.05


@pytest.mark.slow
def test_an_effect_is_still_confined_if_the_noise_elsewhere_is_a_little_loud():
    """The other cells' z have a variance of 1.3. That of this noise is 1, with an sd of 0.1."""
    noise = analysis_of(fitted(np.zeros(len(SOURCE)))[0]).posterior.model.learned.noise
    cell = torch.arange(len(SOURCE)) % 10
    z = torch.randn(1, len(cell), generator=torch.Generator().manual_seed(0))
    z /= (torch.zeros(10).index_add_(0, cell, z[0].square()) / cell.bincount()).sqrt()[cell]
    z *= torch.where(cell == 0, 4.0, 1.3).sqrt()
    assert learn_presence(z, noise, [cell]).active[0].equal(cell == 0)


@pytest.mark.slow
def test_a_block_is_no_surer_than_that_any_of_its_pairs_has_an_effect(monkeypatch):
    regions = pd.DataFrame({"name": [f"r{x}" for x in range(REGIONS)], "system": [*"abcd"] * 9})

    def support_of_blocks(presence):
        monkeypatch.setattr(MarginalModel, "presence", lambda *_: presence)
        fit, _ = fitted(np.ones(len(SOURCE)), regions=regions)
        return 1 - fit.blocks().set_index(["source", "target"])["pep"]

    presence = torch.full((len(SOURCE),), 0.5)
    presence[np.flatnonzero((SOURCE % 4 == 0) & (TARGET % 4 == 0))[0]] = 0.8
    discount = support_of_blocks(presence) / support_of_blocks(None)
    assert discount.pop(("a", "a")) == pytest.approx(0.8)
    np.testing.assert_allclose(discount, 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*left out in everyone")
def test_pairs_that_nobody_has_do_not_narrow_the_others_intervals():
    is_kept = np.random.default_rng(1).random(len(SOURCE)) < 0.3
    fit, slope = fitted(is_kept, seen=np.where(is_kept, 1, np.nan))
    edges = fit.trends()
    covered = (edges["slope_low"] <= slope) & (slope <= edges["slope_high"])
    assert covered[is_kept].mean() > 0.88


@pytest.mark.slow
def test_an_effect_on_every_edge_is_not_taken_as_confined():
    fit, _ = fitted(np.ones(len(SOURCE)))
    assert analysis_of(fit).posterior.model.learned.active is None


@pytest.mark.parametrize(("left", "mean"), [(0.3, 2.5), (-2.0, 2.0), (2.5, 0.1), (-0.5, 0.6)])
def test_a_draw_is_zeroed_with_the_posterior_chance_of_no_effect(left, mean, monkeypatch):
    """Of three accounts of an edge, the sampler has drawn between the first two."""
    monkeypatch.setattr(guard, "_MOST_ABSENT", 1.0)
    left, mean, odds, prior = map(torch.tensor, (left, mean, 0.7, 0.6))
    dense = Normal(0, 1.5**0.5).log_prob(left).exp()
    nothing = Normal(0, 1.3**0.5).log_prob(left + mean).exp()
    accounts = torch.stack([odds * dense, prior * dense, (1 - prior) * nothing])
    noise, own_ratio, doubt = torch.tensor([1.0, 0.5, 0.3])
    evidence = guard.Evidence(left, noise, own_ratio, mean, doubt, torch.arange(2.0), odds.log())
    if_dense, if_sparse = guard.chance_present(prior, evidence).clamp(max=1)
    kept = float((if_dense + odds * if_sparse) / (1 + odds))
    assert 1 - kept == pytest.approx(float(accounts[2] / accounts.sum()), abs=1e-5)


def test_a_glaring_sparse_edge_is_never_zeroed():
    values = map(torch.tensor, (5.0, 0.05, 0.02, 0.0, 0.3, 1.0, 45.0))
    assert guard.chance_present(torch.tensor(0.01), guard.Evidence(*values)) == pytest.approx(1)


def test_zeroing_keeps_each_edges_mean():
    uniform = (torch.arange(1000.0)[:, None] + 0.5) / 1000
    effect, chance = torch.tensor([2.0, -1.0, 0.5]), torch.tensor([1.0, 0.8, 0.6])
    draws = guard.zero_inflated(effect.repeat(1000, 1), chance, uniform)
    assert (draws == 0).sum(0).tolist() == [0, 200, 400]
    torch.testing.assert_close(draws.mean(0), effect)
