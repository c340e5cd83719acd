import json

import numpy as np
import pandas as pd
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.models import read_settings
from nrr_torch.results import gate
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.results import analysis_of
from nrr_torch.run.prepare import prepare
from nrr_torch.validation.shuffles import count_findings
from tests import small
from tests.run.test_released import RELEASED

SHORT = {"chains": 1, "warmup": 10, "draws": 20, "thin": 1, "backend": "torch"}


def study(scans=1):
    """Every edge rises with age, which `follows` follows. People differ, and `arm` does nothing."""
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), scans)
    age, arm = rng.normal(size=(2, 40))
    edges = (rng.normal(size=(40, 6, 6)) + age[:, None, None])[person]
    edges = np.tril(edges + 0.1 * rng.normal(size=edges.shape), -1)
    traits = pd.DataFrame({"age": age, "follows": age + 0.3 * rng.normal(size=40), "arm": arm})
    traits = traits.iloc[person].reset_index(names="person")
    regions = pd.DataFrame({"lobe": list("aaabbb")})
    return nrr.Cohort(edges + edges.swapaxes(1, 2), traits, regions=regions)


def p_of(cohort, trait, holdout=None, **options):
    settings = read_settings({"trait": trait, "model": "marginal", "backend": "torch"} | options)
    return OmnibusTest.of(prepare(cohort, settings, holdout, learn=False), trait).p


@pytest.mark.parametrize("model", ["marginal", "calibrated", "paper"])
def test_the_test_needs_no_draws_and_respects_confounds(model):
    assert p_of(study(), "follows", model=model) < 0.005
    assert p_of(study(), "follows", model=model, adjust="age") > 0.01


def test_the_test_respects_groups():
    assert p_of(study(8), "arm") < 0.01 < p_of(study(8), "arm", group="person")


def test_the_test_does_not_see_held_out_edges():
    cohort, hidden = study(), torch.zeros(40, 6, 6, dtype=torch.bool)
    hidden[10:, 0, 1] = hidden[10:, 1, 0] = True
    before = p_of(cohort, "arm", hidden)
    cohort.networks[10:, 0, 1] = cohort.networks[10:, 1, 0] = 9 * torch.tensor(
        cohort.traits["arm"].to_numpy(np.float32)[10:]
    )
    assert p_of(cohort, "arm") < before == p_of(cohort, "arm", hidden)


@pytest.mark.slow
def test_a_shut_gate_withholds_every_finding_and_says_so(monkeypatch):
    monkeypatch.setattr(gate, "omnibus_p", lambda *_, **__: 0.08)
    fit = small.fit(study(), trait="age", model="marginal", **SHORT | {"draws": 200})
    counts = count_findings(analysis_of(fit))
    assert counts["edges_found"] == counts["blocks_found"] == 0
    with pytest.warns(nrr.NrrWarning, match=r"p = 0\.080\. That is above .* 0\.05"):
        edges = fit.trends()
    assert not edges["found"].any() and not fit.blocks()["found"].any()
    assert (edges["q"] >= 0.08).all() and (edges["shape"] == "none").all()
    assert fit.trends(0.08)["found"][edges["low"] > 0].all() and edges["low"].median() > 0
    assert fit.blocks(0.08)["found"].all()


def test_only_a_gated_model_waits_and_the_least_p_passes_at_any_rate():
    assert not OmnibusTest("age", 0.9, 999, gated=False).shut(0.05)
    assert not OmnibusTest("age", 0.001, 999, gated=True).shut(1e-4)
    assert OmnibusTest("age", 0.002, 999, gated=True).shut(1e-4)


@pytest.mark.slow
def test_a_run_saves_each_traits_p(tmp_path, monkeypatch):
    monkeypatch.setattr(nrr.Fit, "report", lambda *_: None)
    fit = small.fit(study(), trait=["age", "arm"], model="calibrated", out=tmp_path, **SHORT)
    saved = pd.read_csv(tmp_path / "omnibus.csv")
    pd.testing.assert_frame_equal(saved, fit.omnibus())
    assert saved["trait"].tolist() == ["age", "arm"] and saved["p"][0] == 0.001
    assert json.loads((tmp_path / "summary.json").read_text())["omnibus"] == dict(saved.to_numpy())
    assert fit.select("arm").omnibus()["p"].tolist() == [saved["p"][1]]


def released(name):
    """A run from before there was an omnibus test, and its held-out edges as matrices."""
    with pytest.warns(nrr.NrrWarning, match="fitted by an earlier release"):
        fit = nrr.open_run(RELEASED / name)
    return fit, to_matrices(analysis_of(fit).problem.held_out, False, fit.cohort.directed)


def test_a_run_from_before_the_test_gets_the_p_of_a_new_fit_to_its_data():
    fit, hidden = released("format-1-paper")
    expected = p_of(fit.cohort, "age", hidden, model="paper")
    assert fit.omnibus().to_dict("list") == {"trait": ["age"], "p": [expected]}
    # A run that had lost its hold-out or its seed would not pass.
    assert p_of(fit.cohort, "age", model="paper") != expected
    assert p_of(fit.cohort, "age", hidden, model="paper", seed=1) != expected


def test_a_run_from_before_the_test_keeps_its_confound_and_its_groups():
    """Within a family, dose rises in step with age. Given both, it has nothing left to explain."""
    fit, hidden = released("format-2-weighted")
    assert fit.omnibus()["trait"].tolist() == ["dose"]
    assert fit.omnibus()["p"].item() > 0.5
    # A run that had lost either would not pass.
    assert p_of(fit.cohort, "dose", hidden, model="calibrated", group="family") < 0.5
    assert p_of(fit.cohort, "dose", hidden, model="calibrated", adjust="age") < 0.5
