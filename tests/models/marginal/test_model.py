"""What the marginal model learns from a cohort, and what it says of small ones."""

import numpy as np
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.cohort.simulation import simulate_development
from nrr_torch.design.settings import Settings
from nrr_torch.models import model_of
from nrr_torch.results.results import analysis_of
from nrr_torch.run.prepare import prepare
from tests.models.marginal.tiny import covariance

REGIONS, PAIRS = 12, 66
SHORT = {"chains": 2, "warmup": 30, "draws": 100, "progress": False, "threads": 1}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:NOT CONVERGED")]


def noise(rng, subjects):
    """Edges that share a subject's level and its regions' levels."""
    regions = rng.normal(size=(subjects, REGIONS))
    rows, columns = np.tril_indices(REGIONS, -1)
    shared = rng.normal(size=(subjects, 1)) + (regions[:, rows] + regions[:, columns]) / 2
    return shared + rng.normal(size=(subjects, PAIRS))


def cohort_of(edges, **traits):
    return nrr.Cohort(to_matrices(torch.tensor(edges).float(), 0), traits)


def unequal_levels(rng):
    """The rarer level is three times as noisy."""
    rare = np.arange(60) < 15
    return cohort_of(noise(rng, 60) * (1 + 2 * rare[:, None]), x=rare.astype(str)), {}


def repeated_scans(rng):
    subject = np.arange(90) // 3
    edges = noise(rng, 30)[subject] + noise(rng, 90) / 2
    return cohort_of(edges, x=(subject % 2).astype(str), subject=subject), {"group": "subject"}


@pytest.mark.parametrize("study", [unequal_levels, repeated_scans])
def test_null_estimates_vary_as_the_learned_noise_says(study):
    """Over 40 cohorts the first mean has an sd near 0.04, and the second near 0.25."""
    whole, mean = [], []
    for seed in range(40):
        cohort, options = study(np.random.default_rng(seed))
        settings = Settings.from_options(
            {"trait": "x", "model": "marginal", "threads": 1} | options
        )
        learned = model_of(prepare(cohort, settings)).learned
        y = learned.estimates[0, :PAIRS].double()
        expected = covariance(learned.noise, *learned.noise.variances(1))[:PAIRS, :PAIRS]
        whole.append(y @ torch.linalg.solve(expected, y) / PAIRS)
        mean.append(y.sum() ** 2 / expected.sum())
    assert 0.8 < np.mean(whole) < 1.2
    assert 0.4 < np.mean(mean) < 1.8


def test_a_level_that_differs_lends_nothing_to_the_contrast_of_the_others():
    rng, level = np.random.default_rng(0), np.arange(60) % 3
    edges = noise(rng, 60) + 3 * np.outer(level == 1, rng.normal(size=PAIRS))
    fit = nrr.fit(cohort_of(edges, x=np.array(list("abc"))[level]), **SHORT)
    found = fit.trends().groupby("contrast")["found"].sum()
    p = stats.ttest_ind(edges[level == 1], edges[level == 0]).pvalue
    assert min(found["b vs a"], found["c vs b"]) >= (stats.false_discovery_control(p) <= 0.05).sum()
    assert found["c vs a"] <= 3


def test_a_subnetwork_beside_hubs_has_a_set_of_regions_to_itself():
    rng = np.random.default_rng(0)
    source, target = np.tril_indices(40, -1)
    at_hubs = target < 2
    among = target >= 30
    x = rng.normal(size=100)
    edges = rng.normal(size=(100, len(source))) + np.outer(x, 0.5 * at_hubs - 0.5 * among)
    networks = np.zeros((100, 40, 40))
    networks[:, source, target] = networks[:, target, source] = edges
    fit = nrr.fit(nrr.Cohort(networks, {"x": x}), formula="x", **SHORT)
    members = analysis_of(fit).posterior.model.learned.start_members
    assert members[0].nonzero()[:, 0].tolist() == list(range(30, 40))
    found = fit.trends().query("found")
    assert len(found.query("source >= 30 and target >= 30 and shape == 'fall'")) >= 43


def test_regions_with_more_observed_pairs_than_others_are_not_taken_for_hubs():
    rng = np.random.default_rng(0)
    source, _ = np.tril_indices(40, -1)
    edges = rng.normal(size=(100, len(source)))
    edges[:, (rng.random(len(source)) < 0.9) & (source >= 12)] = np.nan
    with pytest.warns(nrr.NrrWarning, match="left out in everyone"):
        fit = nrr.fit(cohort_of(edges, x=rng.normal(size=100)), formula="x", **SHORT)
    assert analysis_of(fit).posterior.model.learned.start_ends.tolist() == [0]


def test_a_rise_and_fall_is_found_as_one():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 120)
    edges = noise(rng, 120) + 4 * np.outer(np.exp(-(x**2)), np.arange(PAIRS) < 6)
    shapes = nrr.fit(cohort_of(edges, x=x), **SHORT).trends()["shape"]
    assert (shapes[:6] == "rise and fall").all()
    assert (shapes[6:] != "none").sum() <= 2


@pytest.mark.parametrize("seed", range(4))
def test_every_chain_holds_both_of_two_opposite_subnetworks(seed):
    """A chain with only one smears the other over its neighbours, and R-hat is then above 1.5."""
    cohort, truth = simulate_development("continuous", seed)
    fit = nrr.fit(cohort, "age", adjust="motion", seed=seed, **SHORT | {"chains": 4})
    edges, truth = fit.trends(), to_pairs(torch.tensor(truth)).numpy()
    claims = np.sign(edges["effect"]) * edges["found"]
    assert fit.diagnostics().rhat_max < 1.25
    assert (np.sign(edges["effect"]) * (edges["pep"] <= 0.1) == truth)[truth != 0].mean() > 0.9
    assert (claims != truth)[claims != 0].mean() < 0.15


def test_pairs_that_are_always_zero_do_not_drag_down_the_floor_of_the_own_variances():
    rng, varies = np.random.default_rng(0), np.arange(PAIRS) % 6 == 0
    cohort = cohort_of(noise(rng, 100) * varies, x=np.linspace(-1, 1, 100))
    settings = Settings.from_options({"formula": "x", "model": "marginal", "threads": 1})
    own = model_of(prepare(cohort, settings)).learned.noise.own[1]
    assert own.min() > 0.3 * own[:PAIRS][varies].median()


def test_a_cohort_too_small_to_learn_the_noise_from_is_told():
    cohort = cohort_of(noise(np.random.default_rng(0), 8), x=list("abababab"))
    with pytest.warns(nrr.NrrWarning, match="Only 6 independent residual"):
        assert np.isfinite(nrr.fit(cohort, **SHORT).trends()["effect"]).all()


def test_a_design_with_no_residual_freedom_is_refused():
    columns = {"x": "aaabbb", "u": "aabbaa", "v": "baaaab", "w": "ababaa", "z": "aaaabb"}
    cohort = cohort_of(noise(np.random.default_rng(0), 6), **{k: [*x] for k, x in columns.items()})
    with pytest.raises(nrr.NrrError, match="6 subjects, so no residual is left"):
        nrr.fit(cohort, "x", adjust=[*"uvwz"], **SHORT)
