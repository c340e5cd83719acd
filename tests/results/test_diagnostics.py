"""The verdict, on made-up draws whose mixing is known.

Independent draws pass by a wide margin, and each fault is many standard errors large, so a false
alarm is far rarer than 1e-6.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.results.diagnostics import diagnose
from nrr_torch.results.effects import EffectsByLevel
from nrr_torch.results.results import analysis_of
from tests import small

EDGES = 210


@pytest.fixture(scope="module")
def fit():
    regions = {"lobe": ["front"] * 10 + ["back"] * 11}
    networks = np.zeros((3, 21, 21))
    networks[0] = 1
    return small.fit(nrr.Cohort(networks, {"x": [1, 2, 3]}, regions=regions))


def independent(chains=4, draws=500):
    generator = torch.Generator().manual_seed(0)
    sizes = {"log-likelihood": 1, "block": 3, "edge": EDGES}
    return {kind: torch.randn(chains, draws, n, generator=generator) for kind, n in sizes.items()}


def verdict(fit, draws):
    """The diagnostics of a fit, were these its draws."""
    analysis = analysis_of(fit)
    log_likelihood = draws["log-likelihood"][..., 0]
    record = replace(analysis.posterior.record, draws={"log_likelihood": log_likelihood})
    real = analysis.tables.effects[analysis.contrast]
    effects = EffectsByLevel(
        edges=replace(real.edges, draws=draws["edge"]),
        blocks=replace(real.blocks, draws=draws["block"]),
        regions=real.regions,
    )
    return diagnose(replace(analysis.posterior, record=record), {analysis.contrast: effects})


def test_chains_that_agree_have_converged(fit):
    result = verdict(fit, independent())
    assert result.converged and str(result).startswith("Converged")
    assert result.rhat_max < 1.02 and result.ess_min > 1000
    assert result.table["kind"].value_counts().to_dict() == {
        "log-likelihood": 1,
        "block": 3,
        "edge": EDGES,
    }


@pytest.mark.parametrize(
    ("kind", "count", "words"),
    [
        ("log-likelihood", 1, "log-likelihood has R-hat"),
        ("block", 1, "1 of 3 block"),
        ("edge", 3, f"3 of {EDGES} edge"),
    ],
)
@pytest.mark.parametrize("fault", ["apart", "wider", "drifting"])
def test_chains_that_disagree_have_not(fit, kind, count, words, fault):
    draws = independent()
    spoiled = draws[kind][..., :count]
    if fault == "apart":
        spoiled[0] += 2
    elif fault == "wider":
        spoiled[0] *= 6
    else:
        spoiled += torch.linspace(0, 4, 500)[:, None]
    result = verdict(fit, draws)
    assert not result.converged
    assert all(part in str(result) for part in ("NOT CONVERGED", words, "Try", "--warmup"))


def test_one_edge_in_a_hundred_is_spared_but_shown(fit):
    draws = independent()
    draws["edge"][0, :, [0, 20]] += 2
    result = verdict(fit, draws)
    assert result.converged
    assert result.table.query("rhat > 1.05")["quantity"].tolist() == ["1 - 0", "2 - 1"]


def test_an_edge_that_never_moves_raises_no_alarm(fit):
    draws = independent()
    draws["edge"][..., :50] = 0
    assert verdict(fit, draws).converged


@pytest.mark.parametrize(
    ("chains", "draws", "words"),
    [(4, 50, "effective sample size"), (1, 2000, "One chain"), (4, 5, "too few")],
)
def test_too_little_evidence_is_not_convergence(fit, chains, draws, words):
    result = verdict(fit, independent(chains, draws))
    assert not result.converged
    assert words in str(result)
