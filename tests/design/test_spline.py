"""Confounds as splines, and curves that leave enough residuals."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import nrr_torch as nrr
from nrr_torch.design.spline import SplineBasis
from nrr_torch.models import read_settings
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.run.prepare import prepare

HIDDEN = np.random.default_rng(0).normal(size=200)


def problem(networks, traits, **options):
    settings = read_settings({"model": "marginal", "backend": "torch"} | options)
    return prepare(nrr.Cohort(networks, traits), settings, learn=False)


def test_the_functions_are_orthonormal_natural_splines_and_the_first_is_the_line():
    values = torch.tensor(np.exp(HIDDEN))
    basis = SplineBasis.of(values, 6)
    functions = basis.at(values).numpy()
    np.testing.assert_allclose(functions @ functions.T / 200, np.eye(6), atol=1e-9)
    assert np.corrcoef(functions[0], values)[0, 1] == pytest.approx(1)
    through_knots = CubicSpline(basis.knots, basis.at(basis.knots).T, bc_type="natural")
    np.testing.assert_allclose(functions.T, through_knots(values), atol=1e-8)
    beyond = basis.at(values.max() + torch.arange(3.0))
    np.testing.assert_allclose(beyond.diff(2), 0, atol=1e-9)


@pytest.mark.parametrize("acting", [np.positive, np.square, np.tanh])
def test_a_skewed_confound_is_followed_on_whatever_scale_it_acts(acting):
    functions = SplineBasis.of(torch.tensor(np.exp(HIDDEN)), 7).at(torch.tensor(np.exp(HIDDEN)))
    course = acting(HIDDEN) - acting(HIDDEN).mean()
    assert np.square(functions.numpy() @ course / 200).sum() > 0.99 * course.var()


@pytest.mark.parametrize("role", [{"trait": "x", "adjust": "c"}, {"trait": ["x", "c"]}])
def test_a_trait_is_not_credited_with_the_effect_of_a_skewed_variable_that_it_follows(role):
    """Six valid p-values have a median this low once in 3,000 seeds."""
    rng, p = np.random.default_rng(1), []
    for _ in range(6):
        networks = rng.normal(size=(200, 8, 8)) + HIDDEN[:, None, None] * rng.normal(size=(8, 8))
        traits = {"x": HIDDEN + rng.normal(size=200), "c": np.exp(1.5 * HIDDEN)}
        p.append(OmnibusTest.of(problem(networks, traits, **role), "x").p)
    assert np.median(p) > 0.025


@pytest.mark.parametrize("subjects", [8, 12, 20])
def test_curves_leave_a_small_cohort_most_of_its_residuals(subjects):
    rng = np.random.default_rng(0)
    traits = {"x": rng.normal(size=subjects), "c": rng.normal(size=subjects)}
    design = problem(rng.normal(size=(subjects, 4, 4)), traits, trait="x", adjust="c").design
    assert 1 + len(design.functions) <= 0.4 * subjects
