"""A model that shares nothing with the latent ones goes through every layer above `models/`.

It regresses each edge alone, with a flat prior and a known noise level, so its answers are those of
least squares. It learns constants, computes its draws, and keeps no whole states and no sums.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.chains.sampler import ChainState, Sampler
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.design.basis import CentredBasis
from nrr_torch.design.families import Forecast
from nrr_torch.design.terms import Coding, Design
from nrr_torch.models import MODELS
from nrr_torch.models.module import ExpectedNetworks
from nrr_torch.models.protocol import Footprint, Methods, Model, Predictive, RunLength
from nrr_torch.results.results import analysis_of
from nrr_torch.run import executors
from tests import small
from tests.cluster import inline
from tests.results.kinds import people
from tests.run import runs

pytestmark = [
    pytest.mark.slow,
    runs.quiet,
    pytest.mark.filterwarnings("ignore:The fit was stopped"),
]
OPTIONS = {"trait": "age", "model": "toy", "backend": "torch", "draws": 40, "thin": 1}


@dataclass(frozen=True, kw_only=True)
class Position(ChainState):
    standard: torch.Tensor


class Exact(Sampler):
    def __init__(self, problem, device):
        super().__init__(problem.settings.seed, device)
        self.slopes, self.error = problem.learned["slopes"], problem.learned["error"]

    def state(self, tensors):
        return Position(**tensors)

    def start(self, rng):
        return Position(standard=rng.normal(*self.slopes.shape))

    def sweep(self, state, rng, number):
        return self.start(rng), {}

    def draw(self, state):
        return {"slopes": self.slopes + self.error * state.standard}

    def log_likelihood(self, state, total=None):
        return -state.standard.square().sum((1, 2)) / 2


class Toy(Model):
    coding = Coding(CentredBasis, True, Design.adjusted)
    run_length = RunLength(5, 1, 300, 100, 1000, 2000)

    @classmethod
    def check(cls, settings):
        if settings.rank:
            raise nrr.NrrError("The toy has no rank.")

    @classmethod
    def resolve(cls, settings, family, design):
        return settings

    def learn(self, regression):
        edges = self.problem.family.working(self.problem.edges())
        functions, mean = self.problem.design.functions.float(), edges.nanmean(0)
        centred = (edges - mean).nan_to_num()
        slopes = functions @ centred / len(edges)
        sd = (centred - functions.T @ slopes).std(0) + 1e-3
        return {"mean": mean, "slopes": slopes, "sd": sd, "error": sd / len(edges) ** 0.5}

    def footprint(self):
        size = 4 * len(self.problem.design.functions) * len(self.problem.blocks.cell)
        return Footprint(size, size, size, size)

    def sampler(self, device):
        return Exact(self.problem, device)

    def traced(self, state):
        return {"size": state["standard"].norm(dim=(1, 2))}

    def expected(self, draws, given, pairs=slice(None), first=0):
        functions = self.problem.design.at(given).mean.float()
        yield self.problem.learned["mean"][pairs] + functions @ draws["slopes"][..., pairs]

    def predictive(self, record):
        return ToyPredictive(self, record)

    def methods(self):
        return Methods(["Each edge had its own regression."], "an exact sampler")

    def advice(self, apart):
        return "Or ask the toy."


class ToyNetworks(ExpectedNetworks):
    def _mean_edges(self, draws, given):
        return self.mean + self._design.at(given).mean.to(self.mean) @ draws["slopes"].mean(0)


class ToyPredictive(Predictive):
    def _means(self, slopes, functions):
        return self.problem.learned["mean"] + functions.T.float() @ slopes

    @cached_property
    def fitted(self):
        return self._means(self.record.draws["slopes"].mean((0, 1)), self.problem.design.functions)

    def replicates(self, subjects, count, rng):
        means = self.fitted[subjects]
        for noise in torch.from_numpy(rng.standard_normal((count, *means.shape), np.float32)):
            yield means + self.problem.learned["sd"] * noise

    def forecast(self, subject, pair):
        return Forecast(self.fitted[subject, pair][None], self.problem.learned["sd"][pair][None])

    def to_module(self, draws):
        module = ToyNetworks(self.problem, draws)
        module.register_buffer("mean", self.problem.learned["mean"])
        return module

    def simulate(self, draws, functions, rng):
        means = self._means(draws["slopes"], functions)
        return means + self.problem.learned["sd"] * rng.normal(*means.shape[1:])

    def embed(self, draws, edges, functions, sweeps, seed):
        return self._means(draws["slopes"].mean(0), functions)


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setitem(MODELS, "toy", Toy)


def cohort(family="continuous"):
    return nrr.Cohort(*people(24, 5, family))


def test_it_is_fitted_saved_reported_and_used(tmp_path):
    given = cohort()
    fit = nrr.fit(given, "age", model="toy", backend="torch", out=tmp_path, progress=False)
    assert fit.diagnostics().converged
    settings = fit.settings
    assert (settings.rank, settings.warmup, settings.draws, settings.max_sweeps) == (
        None,
        5,
        300,
        2005,
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Each edge had its own regression." in page and "chains of an exact sampler" in page
    assert "size" in {tag for _, _, tag, _ in runs.traces(tmp_path)}

    opened = nrr.open_run(tmp_path)
    assert opened.trends().equals(fit.trends())
    functions, edges = analysis_of(fit).problem.design.functions.numpy(), to_pairs(given.networks)
    columns = np.c_[np.ones(24), functions.T]
    least_squares = columns @ np.linalg.lstsq(columns, edges.numpy())[0]
    np.testing.assert_allclose(to_pairs(opened.fitted()), least_squares, atol=0.02)
    expected = opened.predict({"age": [30.0]}).mean
    torch.testing.assert_close(opened.to_module()(torch.tensor([30.0])), expected)
    new = opened.embed(given.networks[:1], {"age": [30.0]}, draws=1200)
    torch.testing.assert_close(new.networks, expected)
    assert new.unusual["p"].between(0, 1).all()


def test_it_resumes_and_runs_on_workers_with_what_it_learned(tmp_path, monkeypatch):
    runs.without_reports(monkeypatch)
    options = OPTIONS | {"backend": "numba"}
    whole = small.fit(cohort(), **options)
    assert "Or ask the toy." in str(whole.diagnostics())
    small.fit(cohort(), out=tmp_path, callbacks=runs.at_sweep(20, runs.stop), **options)
    monkeypatch.setattr(Toy, "learn", lambda _: pytest.fail("It learned again."))
    monkeypatch.setattr(executors, "open_workers", inline.open_workers)
    runs.assert_same_draws(runs.resume(tmp_path, ray="local"), whole)


@pytest.mark.parametrize("family", ["continuous", "count"])
def test_its_held_out_edges_are_scored_by_its_normal_forecast(family):
    found = nrr.validate(cohort(family), splits=1, shuffles=1, progress=False, **OPTIONS)
    assert str(found).split("\n\n")[1].startswith("The toy model of age. Each fit")
    analysis = analysis_of(small.fit(cohort(family), holdout=0.2, warmup=5, **OPTIONS))
    hidden, problem = analysis.problem.held_out, analysis.problem
    truth = problem.all_edges()[hidden].double().numpy()
    law = stats.norm(
        analysis.posterior.fitted[hidden], problem.learned["sd"].expand(24, -1)[hidden]
    )
    expected = law.logpdf(truth)
    if family == "count":
        below = np.where(truth > 0, law.cdf(np.log1p(truth - 0.5)), 0)
        expected = np.log(law.cdf(np.log1p(truth + 0.5)) - below)
    assert found.scores["log_score"][0] == pytest.approx(expected.mean(), rel=1e-4)


def test_it_refuses_settings_that_are_not_its_own():
    with pytest.raises(nrr.NrrError, match="The toy has no rank"):
        nrr.validate(cohort(), ranks=[2, 3], **OPTIONS)
