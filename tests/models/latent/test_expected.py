"""A new subject's expected network, against a large Monte Carlo sample of new subjects."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import Design
from nrr_torch.design.weighted import mean_log_count
from nrr_torch.kernels.choose import choose_integrals
from nrr_torch.kernels.logistic_mean import ProductPredictor, by_inversion, logistic_mean
from nrr_torch.kernels.reference import TorchStream
from nrr_torch.models import model_of
from nrr_torch.models.latent.simulate import draw_prior
from nrr_torch.run.prepare import prepare
from tests.models.latent.tiny import PRIOR, REGIONS, TRAIT

CPU = torch.device("cpu")


def prior_draws(model, count, rank=5):
    networks = np.zeros((len(TRAIT), 6, 6))
    networks[0, [0, 1], [1, 0]] = 1
    cohort = Cohort(networks, {"x": TRAIT}, regions=REGIONS)
    options = {"model": model, "rank": rank, "prior": PRIOR | {"sigma_z": 3}, "backend": "torch"}
    problem = prepare(cohort, Settings.from_options(options))
    return problem, draw_prior(
        model_of(problem).constants(CPU), TorchStream(0, range(count), 0, CPU)
    )


def curves(problem, state, *points, pairs=slice(None)):
    return torch.cat(
        list(
            model_of(problem).expected(state.tensors(), {"x": torch.tensor(points).double()}, pairs)
        )
    )


def simulate(problem, state, draw, x, subjects=200_000):
    rng = np.random.default_rng(draw)
    s = {name: values[draw].double().numpy() for name, values in state.tensors().items()}
    functions = problem.design.terms[0].basis.at(torch.tensor([x]).double())[:, 0].numpy()
    w, predictor = s["curves"] @ functions, s["shared"]
    y = rng.normal(size=(subjects, 6, w.shape[1]))
    if problem.settings.model == "paper":
        y += s["loadings"] @ w
    else:
        own = w + rng.normal(size=(subjects, *w.shape))
        y = y / np.sqrt(s["scatter_precision"]) + s["centres"] + s["loadings"] @ own
        effects = functions @ s["block_effects"]
        cells = effects[0] + effects[1:] @ problem.blocks.members.numpy()
        cells = cells + rng.normal(size=(subjects, len(cells))) / np.sqrt(s["cell_precision"])
        predictor = predictor + functions @ s["local"] + cells[:, problem.blocks.cell.numpy()]
    target, source = np.triu_indices(6, 1)
    return special.expit(predictor + (y @ y.mT)[:, source, target]).mean(0)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paper", "calibrated"])
@pytest.mark.parametrize("rank", [1, 5])
def test_expected_edges_match_simulated_subjects(model, rank):
    """The sample's own error is under 0.001 in sd, and the expansion's is up to 0.002."""
    problem, state = prior_draws(model, 3, rank)
    found = curves(problem, state, 1.0, 8.0)
    for draw in range(3):
        for point, x in enumerate((1.0, 8.0)):
            np.testing.assert_allclose(
                found[draw, point], simulate(problem, state, draw, x), atol=0.005
            )


def test_a_normal_predictor_matches_quadrature():
    for mean, sd in ((0.3, 0.01), (-2.0, 1.0), (4.0, 3.0), (-30.0, 5.0), (1e4, 1.0)):
        exact = integrate.quad(
            lambda z, m=mean, s=sd: special.expit(m + s * z) * stats.norm.pdf(z), -10, 10
        )[0]
        found = logistic_mean(ProductPredictor(*torch.tensor([[mean, sd**2, 0, 0, 0, 0]]).T), 1)
        assert float(found) == pytest.approx(exact, abs=1e-4)


def test_cumulants_of_a_product_match_those_of_a_quadratic_form():
    a, b, c, rank = 0.7, 1.9, -0.4, 3
    x, y = np.array([0.3, -1.0, 2.0]), np.array([1.5, 0.2, 0.6])
    form = np.kron([[0, 0.5], [0.5, 0]], np.eye(rank))
    step, mean = form @ np.kron([[a, c], [c, b]], np.eye(rank)), np.concatenate([x, y])
    power = np.linalg.matrix_power
    expected = [
        2 ** (j - 1)
        * special.factorial(j - 1)
        * (np.trace(power(step, j)) + j * mean @ power(step, j - 1) @ form @ mean)
        for j in range(1, 5)
    ]
    found = ProductPredictor(
        *torch.tensor([0, 0, x @ y, b * x @ x + a * y @ y, a * b, c])
    ).cumulants(rank)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_a_curve_does_not_depend_on_what_else_is_asked_for(model):
    problem, state = prior_draws(model, 40)
    pairs = torch.tensor([3, 11])
    together = curves(problem, state, 2.0, 30.0, *[5.0] * 400)
    torch.testing.assert_close(curves(problem, state, 30.0, pairs=pairs), together[:, 1:2, pairs])
    torch.testing.assert_close(curves(problem, state, 2.0), together[:, :1])


def test_far_from_the_data_the_papers_band_is_as_wide_as_the_prior():
    """The prior is stationary, so its spread is the same at every trait value."""
    problem, state = prior_draws("paper", 4000)
    found = curves(problem, replace(state, shared=state.shared * 0), 3.0, 1000.0)
    near, far = found.std(0).mean(1).tolist()
    assert far == pytest.approx(near, rel=0.05)


def test_far_from_the_data_a_known_effect_becomes_unknown():
    problem, state = prior_draws("calibrated", 1)
    state = replace(state, local=torch.ones_like(state.local))
    copies = {name: values.repeat_interleave(200, 0) for name, values in state.tensors().items()}
    near, far = curves(problem, type(state)(**copies), 3.0, 1000.0).std(0).amax(1)
    assert near < 1e-6
    assert far > 0.1


@pytest.mark.parametrize("family", ["binary", "count", "continuous"])
def test_other_traits_are_held_at_their_distribution_in_the_cohort(family, monkeypatch):
    """The expected edge at x alone is the mean of those at x and each subject's other traits.

    That is exact for continuous edges. Otherwise it must at least halve the error of holding the
    others at their mean, even under this prior's huge effects.
    """
    rng = np.random.default_rng(0)
    traits = {"x": rng.normal(size=30), "u": rng.normal(size=30), "site": list("abc") * 10}
    networks = rng.integers(0, 2 if family == "binary" else 9, (30, 6, 6))
    cohort = Cohort(networks, traits, regions=REGIONS, family=family, directed=True)
    options = {"trait": "x", "adjust": ["u", "site"], "rank": 2, "prior": PRIOR}
    problem = prepare(cohort, Settings.from_options(options))
    draws = draw_prior(
        model_of(problem).constants(CPU), TorchStream(0, range(20), 0, CPU)
    ).tensors()
    each = {term.trait.name: term.trait.values for term in problem.design.terms}
    each["x"] = torch.full((30,), 0.5).double()
    averaged = torch.cat(list(model_of(problem).expected(draws, each))).mean(1)

    def error():
        alone = torch.cat(list(model_of(problem).expected(draws, {"x": each["x"][:1]})))[:, 0]
        return float((alone - averaged).square().mean().sqrt())

    ours, at = error(), Design.at
    monkeypatch.setattr(Design, "at", lambda *a: (x := at(*a))._replace(spread=x.spread * 0))
    assert ours < error() * (1e-4 if family == "continuous" else 0.5)


def test_the_mean_log_count_matches_the_sum_over_counts():
    counts = np.arange(200_000)
    for mean, sd in ((-2.0, 1.0), (0.5, 0.3), (1.5, 1.0), (3.0, 0.4), (6.0, 1.0)):
        chances = np.diff(stats.norm.cdf(np.log1p(counts), mean, sd), prepend=0)
        found = mean_log_count(torch.tensor(mean), torch.tensor(sd**2))
        assert float(found) == pytest.approx(chances @ np.log1p(counts), abs=0.02)


@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_numba_gives_the_curves_that_torch_does_and_is_not_needed(model, monkeypatch):
    problem, state = prior_draws(model, 40)
    fused = replace(problem, settings=replace(problem.settings, backend="numba"))
    expected, found = (curves(each, state, 1.0, 4.0, 8.0) for each in (problem, fused))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
    assert not found.equal(expected)
    monkeypatch.setitem(sys.modules, "nrr_torch.kernels.numba.backend", None)
    assert curves(fused, state, 1.0, 4.0, 8.0).equal(expected)


@pytest.mark.parametrize("rank", [1, 6])
def test_numba_inverts_as_torch_does_in_float64_however_far_out(rank):
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.normal(0, 1.5, (2, 5001)))
    x, y = rng.normal(0, 2, (2, rank, 5001))
    fields = [rng.normal(0, 20, 5001), rng.random(5001), (x * y).sum(0)]
    fields += [
        (b * x * x + a * y * y).sum(0),
        a * b,
        rng.uniform(-0.99, 0.99, 5001) * (a * b) ** 0.5,
    ]
    fields = torch.tensor(np.array(fields))
    found = choose_integrals("numba", CPU).inversion(ProductPredictor(*fields.float()), rank)
    expected = by_inversion(ProductPredictor(*fields), rank)
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-6)
