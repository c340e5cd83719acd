"""What the marginal model does differently for many regions, tried on few."""

import threading

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends, to_matrices
from nrr_torch.design.settings import Settings
from nrr_torch.kernels import choose
from nrr_torch.models.marginal import model, sampler, search
from nrr_torch.results.results import analysis_of
from nrr_torch.run.prepare import prepare
from tests import planted
from tests.run import runs


@pytest.mark.parametrize("ends", [1, 2], ids=["hubs", "subnetwork"])
def test_a_shortlist_of_moves_finds_the_planted_pattern(ends, monkeypatch):
    rng = np.random.default_rng(0)
    nodes = torch.zeros(40)
    nodes[rng.choice(40, 3 if ends == 1 else 11, replace=False)] = 1
    source, target = pair_ends(40)
    x = rng.normal(size=80)
    in_pattern = (nodes[source] + nodes[target] >= ends).numpy()
    edges = rng.normal(size=(80, len(source))) + 0.3 * np.outer(x, in_pattern)
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges)), {"x": x})
    monkeypatch.setattr(search, "_SHORTLIST", 2)
    learned = prepare(cohort, Settings(formula="x", model="marginal", threads=1)).learned
    assert learned["start_ends"].tolist() == [ends] and learned["start_nodes"][0].equal(nodes)
    assert "start_members" not in learned


@pytest.mark.filterwarnings("ignore:The fit was stopped", "ignore:NOT CONVERGED")
def test_chains_in_their_own_threads_have_their_own_draws_and_resume(monkeypatch, tmp_path):
    monkeypatch.setattr(sampler, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(model.MarginalModel, "sampling_threads", lambda _: 2)
    monkeypatch.setattr(choose, "usable_cores", lambda: 2)
    sweep, threads = sampler.MarginalSampler.sweep, set()

    def noting(*given):
        threads.add(threading.current_thread().name)
        return sweep(*given)

    monkeypatch.setattr(sampler.MarginalSampler, "sweep", noting)
    cohort, short = planted.with_age(), {"warmup": 5, "draws": 15}
    whole = planted.fit(cohort, chains=3, **short)
    assert any(name.startswith("nrr") for name in threads)

    alone = planted.fit(cohort, chains=1, **short)
    of_whole, of_alone = (analysis_of(x).posterior.record.draws["effect"] for x in (whole, alone))
    assert of_whole[0].equal(of_alone[0]) and not of_whole[1].equal(of_whole[0])
    planted.fit(cohort, chains=3, out=tmp_path, callbacks=runs.at_sweep(12, runs.stop), **short)
    runs.assert_same_draws(runs.resume(tmp_path), whole)
