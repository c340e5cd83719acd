"""`nrr.fit` as a user meets it."""

import inspect
import subprocess
import sys
from dataclasses import fields, replace
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.chains.batch import Chains
from nrr_torch.models import model_of
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.results import analysis_of
from tests import small
from tests.results.kinds import people

pytestmark = pytest.mark.slow

BACKENDS = ["numba", "torch", "polyagamma"]


def edited(values, where, value):
    values = values.astype(object) if isinstance(value, str) else values
    values[where] = value
    return values


def assert_same_posterior(first, second):
    """The sampler is given the same numbers, and the same draws are read as the same effects.

    The chains themselves cannot be compared: they amplify a difference in the last digit.
    """
    problems = analysis_of(first).posterior.problem, analysis_of(second).posterior.problem
    functions = (model_of(problem).constants(torch.device("cpu")).functions for problem in problems)
    torch.testing.assert_close(*functions, atol=1e-6, rtol=0)
    reread = nrr.Fit(Analysis(replace(analysis_of(first).posterior, problem=problems[1])))
    np.testing.assert_allclose(reread.trends()["effect"], first.trends()["effect"], atol=1e-5)


def with_edge(value, back=None):
    networks = edited(small.networks(), (4, 2, 1), value)
    return edited(networks, (4, 1, 2), value if back is None else back)


@pytest.fixture(params=["calibrated", "paper"])
def each_model(request, monkeypatch):
    monkeypatch.setitem(small.SHORT, "model", request.param)


@pytest.fixture
def refused(monkeypatch, tmp_path):
    """The message of a fit that must stop before it samples or writes."""
    monkeypatch.setattr(Chains, "__init__", lambda *_, **__: pytest.fail("Sampling began"))

    def message(build=small.cohort, **options):
        with pytest.raises(nrr.NrrError) as caught:
            small.fit(build(), out=tmp_path / "run", **options)
        assert not (tmp_path / "run").exists()
        return str(caught.value)

    return message


@pytest.mark.parametrize(
    ("networks", "words"),
    [
        (small.networks()[:, :, :7], ["(18, 8, 7)", "square"]),
        (small.networks().T, ["subjects to the first axis"]),
        ([*small.networks()[:17], np.zeros((7, 7))], ["subject 17", "7 x 7", "8 x 8"]),
        (with_edge(np.inf), ["sub-05", "inf", "NaN"]),
        (small.networks() * np.nan, ["No edge is observed"]),
    ],
)
def test_networks_that_the_model_cannot_take_are_refused(refused, networks, words):
    message = refused(lambda: small.cohort(networks))
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("networks", "declared", "words"),
    [
        (with_edge(2), {"family": "binary"}, ["value 2", "--threshold"]),
        (with_edge(0.5), {"family": "binary"}, ["0.5", "--density"]),
        (with_edge(-1), {"family": "count"}, ["-1", "from 0 up"]),
        (with_edge(1, back=0), {"directed": False}, ["symmetric"]),
        (with_edge(0, back=np.nan), {"directed": False}, ["symmetric"]),
    ],
)
def test_networks_that_are_not_as_declared_are_refused(refused, networks, declared, words):
    message = refused(lambda: nrr.Cohort(networks, small.cohort().traits, **declared))
    assert all(word in message for word in ["sub-05", *words]), message


@pytest.mark.parametrize(
    ("age", "words"),
    [
        ([7] * 18, ["7 for every subject", "varies"]),
        ([0.3] * 17 + [0.1 + 0.2], ["0.3 for every subject"]),
        (edited(small.ages(), 2, np.nan), ["sub-03", "missing", "--exclude"]),
        (edited(small.ages(), 2, np.inf), ["sub-03", "infinite"]),
        (edited(small.ages(), 2, "ten"), ["sub-03", "'ten'"]),
        (pd.date_range("2020", periods=18), ["plain numbers"]),
    ],
)
def test_a_trait_that_cannot_be_fitted_is_refused(refused, age, words):
    message = refused(lambda: small.cohort(age=age))
    assert all(word in message for word in ["'age'", *words]), message


def test_a_trait_of_the_wrong_length_is_refused(refused):
    message = refused(lambda: nrr.Cohort(small.networks(), {"age": small.ages()[:17]}))
    assert all(word in message for word in ["'age'", "17", "18 networks"]), message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chians": 2}, ["'chians'", "Did you mean 'chains'", "warmup", "backend"]),
        ({"model": "papre"}, ["'papre'", "Choose from", "paper"]),
        ({"backend": "jax"}, ["'jax'", *BACKENDS]),
        ({"prior": {"sigma": 1}}, ["'sigma'", "sigma_z", "mu_z"]),
        ({"trait": "Age"}, ["'Age'", "Did you mean 'age'"]),
        ({"trait": small.ages()}, ["name of a column", "ndarray"]),
        ({"rank": 0}, ["rank", "whole number"]),
        ({"holdout": "easy"}, ["'hard'", "'easy'"]),
        ({"device": "cuda"}, ["no such GPU", "--device cpu"]),
    ],
)
def test_a_bad_option_is_refused(refused, monkeypatch, options, words):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    message = refused(**options)
    assert all(word in message for word in words), message


def test_bare_networks_are_refused(refused):
    assert "nrr.Cohort" in refused(small.networks)


ORDINARY = {
    "tied traits": lambda: small.cohort(age=np.arange(18) // 6),
    "two trait values": lambda: small.cohort(age=np.arange(18) > 8),
    "all but one trait tied": lambda: small.cohort(age=[0] * 17 + [1]),
    "a far outlier": lambda: small.cohort(age=edited(small.ages(), 0, 1e6)),
    "edges that never vary": lambda: small.cohort(
        edited(
            small.networks()[[9] * 18], (slice(None), [0, 1], [1, 0]), np.arange(18)[:, None] % 2
        )
    ),
    "an isolated region": lambda: small.cohort(
        small.networks() * np.outer(*[np.arange(8) != 3] * 2)
    ),
    "an empty network": lambda: small.cohort(edited(small.networks(), 4, 0)),
    "one edge in all": lambda: small.cohort(edited(small.networks() * 0, (3, [0, 1], [1, 0]), 1)),
    "an unobserved network": lambda: small.cohort(edited(small.networks(), 4, np.nan)),
    "a pair never observed": lambda: small.cohort(
        edited(small.networks(), (slice(None), [1, 2], [2, 1]), np.nan)
    ),
    "two subjects of two regions": lambda: nrr.Cohort(
        [[[0, 1], [1, 0]], np.zeros((2, 2))], {"x": [1, 2]}
    ),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.usefixtures("each_model")
def test_an_ordinary_oddity_fits(name, backend):
    cohort = ORDINARY[name]()
    fit = small.fit(cohort, backend=backend)
    fitted, trends = fit.fitted(), fit.trends()
    assert fitted.shape == cohort.networks.shape
    assert torch.equal(fitted, fitted.mT)
    assert ((fitted >= 0) & (fitted <= 1)).all()
    assert trends["effect"].isna().sum() == (name == "a pair never observed")
    trends = trends.dropna(subset="effect")
    assert np.isfinite(trends[["effect", "low", "high"]]).all(axis=None)
    assert (trends["low"] <= trends["high"]).all()
    always = (cohort.networks == 1).all(0)
    never = (cohort.networks == 0).all(0).fill_diagonal_(False)
    assert (fitted.mean(0)[always] > 0.75).all()
    assert (fitted.mean(0)[never] < 0.25).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_backend_finds_that_edges_grow_with_the_trait(backend):
    """The truth is a rise of 0.4 in every edge, which 504 edges fix to within about 0.06."""
    fit = small.fit(backend=backend, warmup=60, draws=60, thin=1)
    assert fit.summary()["backend"] == backend
    assert 0.1 < fit.trends()["effect"].mean() < 0.6


@pytest.mark.parametrize(("scale", "shift"), [(365.25, 0), (1e-9, 0), (1, 1e6), (12, -300)])
@pytest.mark.usefixtures("each_model")
def test_the_traits_unit_does_not_matter(scale, shift):
    assert_same_posterior(small.fit(), small.fit(small.cohort(age=small.ages() * scale + shift)))


def test_kappa_is_in_the_traits_own_unit():
    years = small.fit(kappa=0.02)
    assert_same_posterior(years, small.fit(small.cohort(age=small.ages() * 12), kappa=0.02 / 144))
    assert not np.allclose(small.fit(kappa=2).fitted(), years.fitted(), atol=1e-2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_seed_alone_decides_the_draws(backend):
    first, again, other = (small.fit(backend=backend, seed=seed).fitted() for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.usefixtures("each_model")
def test_held_out_edges_do_not_reach_the_fit():
    hidden = np.zeros((18, 8, 8), bool)
    hidden[::2, :3, 5:] = hidden[::2, 5:, :3] = True
    flipped = small.cohort(np.where(hidden, 1 - small.networks(), small.networks()))
    unobserved = small.cohort(np.where(hidden, np.nan, small.networks()))
    expected = small.fit(unobserved).fitted()
    assert torch.equal(small.fit(holdout=hidden).fitted(), expected)
    assert torch.equal(small.fit(flipped, holdout=hidden).fitted(), expected)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.usefixtures("each_model")
def test_torchs_default_dtype_does_not_matter(backend):
    usual = small.fit(backend=backend)
    torch.set_default_dtype(torch.float64)
    try:
        effects = small.fit(backend=backend).trends()["effect"]
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(effects, usual.trends()["effect"], atol=1e-4)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_torchs_default_dtype_does_not_matter_to_the_marginal_model(tmp_path):
    def answers(out):
        fit = small.fit(cohort, model="marginal", trait="age", holdout=0.2, out=out)
        ages = {"age": [10.0, 20.0]}
        networks = fit.fitted(), fit.predict(ages).mean, fit.to_module()(ages)
        tables = fit.trends(), fit.regions(), fit.checks(), fit.trajectory(0, 1)
        return [*networks, *(each.select_dtypes(float) for each in tables)]

    cohort = nrr.Cohort(*people(24, 6, "continuous"))
    usual = answers(None)
    torch.set_default_dtype(torch.float64)
    try:
        doubled = answers(tmp_path)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    for each, expected in zip(doubled, usual, strict=True):
        np.testing.assert_allclose(each, expected, atol=1e-4)


def test_a_fit_that_has_not_converged_says_so_and_what_to_try():
    with pytest.warns(nrr.NrrWarning, match="NOT CONVERGED.*--warmup"):
        fit = nrr.fit(small.cohort(), progress=False, **small.SHORT)
    assert not fit.diagnostics().converged


def test_without_out_a_fit_writes_nothing_and_leaves_the_cohort_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    cohort = small.cohort()
    small.fit(cohort, holdout=0.3).trends()
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    assert np.array_equal(cohort.networks, small.networks())


def test_a_fit_changes_no_global_state(tmp_path, pytestconfig):
    script = """
import logging, random, signal, sys, numpy as np, torch
import rich.style  # It takes a number from `random` when it is first imported.
def state():
    return (
        torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(),
        torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype(),
        np.geterr(), logging.root.level, list(logging.root.handlers), sys.stdout, sys.stderr,
        signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM),
    )
torch.set_num_threads(3)
before = state()
from tests import small
small.fit(out=sys.argv[1], progress=True).to_arviz()
assert state() == before, [n for n, (a, b) in enumerate(zip(before, state())) if a != b]
"""
    command = [sys.executable, "-c", script, tmp_path / "run"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_hard_pairs_of_mrn114_are_predicted_well(data):
    """The paper reports 0.82 from 5,000 sweeps, and 0.65 for edges taken one at a time.

    This is one split and a tenth of the sweeps, so the bar is 0.80.
    """
    cohort = nrr.load(data / "mrn114" / "brain_binary_IQ.RData")
    networks = cohort.networks.numpy()
    share = networks.mean(0)
    hard = np.tril((share > 0.2) & (share < 0.8))
    assert hard.sum() == 432
    hidden = hard & (np.random.default_rng(0).permutation(114) < 57)[:, None, None]
    fit = small.fit(cohort, trait="FSIQ", kappa=0.001, holdout=hidden, warmup=300, draws=100)
    predicted, present = fit.fitted().numpy()[hidden], networks[hidden] == 1
    wins = stats.mannwhitneyu(predicted[present], predicted[~present]).statistic
    auc = wins / (present.sum() * (~present).sum())
    assert auc > 0.80
    assert fit.summary()["held_out_auc"] == pytest.approx(auc)


@pytest.mark.parametrize("call", ["fit", "validate"])
def test_every_setting_is_a_keyword_that_is_spelled_out(call):
    parameters = inspect.signature(getattr(nrr, call)).parameters
    assert {each.name for each in fields(nrr.Settings)} <= set(parameters)
    assert not any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    with pytest.raises(nrr.NrrError, match="no option 'chians'\\. Did you mean 'chains'"):
        getattr(nrr, call)(small.cohort(), chians=2)


def test_the_version_and_the_types_that_calls_return_are_exported():
    fit = small.fit(backend="torch")
    assert nrr.__version__ == metadata.version("nrr-torch")
    assert isinstance(fit.settings, nrr.Settings)
    assert isinstance(fit.diagnostics(), nrr.Diagnostics)
    assert isinstance(fit.predict([10]), nrr.Prediction)
    assert isinstance(fit.to_module(), nrr.ExpectedNetworks)
    assert nrr.Fit.embed.__annotations__["return"] is nrr.Embedding
    assert nrr.validate.__annotations__["return"] is nrr.Validation
    assert fit.trends()["pep"].equals(fit.trends()["doubt"])
