from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.families import Binary
from nrr_torch.errors import NrrError
from nrr_torch.results.effects import Tally
from nrr_torch.results.findings import (
    effect_table,
    expected_false_share,
    held_by_every_chain,
    mark_findings,
    q_values,
    short_list_q,
    worst_pep,
)
from nrr_torch.results.prediction import interval_of

ALONG = Contrast("x", Trait("x", torch.arange(5.0)), torch.arange(5.0))


def posterior_of(chains, draws):
    """As much of a posterior as a tally reads."""
    problem = SimpleNamespace(family=Binary())
    return SimpleNamespace(shape=(chains, draws), total_draws=chains * draws, problem=problem)


def test_q_is_the_mean_pep_of_all_claims_as_sure():
    pep = np.array([0.3, 0.0, 0.1, 0.1, 0.02])
    np.testing.assert_allclose(expected_false_share(pep), [0.104, 0, 0.055, 0.055, 0.01])


def test_each_shape_is_named_and_a_tiny_or_unsure_change_is_not_found():
    means = {
        "rise": [0.2, 0.3, 0.4, 0.5, 0.6],
        "fall": [0.6, 0.5, 0.4, 0.3, 0.2],
        "rise and fall": [0.2, 0.4, 0.5, 0.4, 0.2],
        "fall and rise": [0.5, 0.3, 0.2, 0.4, 0.7],
        "tiny": [0.2, 0.201, 0.202, 0.203, 0.204],
        "unsure": [0.2, 0.3, 0.4, 0.5, 0.6],
    }
    curves = torch.tensor(list(means.values())).T.repeat(100, 1, 1)
    curves[::4, :, -1] = 0.4
    tally = Tally(posterior_of(2, 50), ALONG, minimum=0.01, judged=torch.arange(6))
    for piece in curves.split(30):
        tally.add(piece)
    tally.finish_items()
    table = mark_findings(effect_table(tally.result()), 0.05)
    assert table["shape"].tolist() == [*list(means)[:4], "none", "none"]
    assert table["found"].tolist() == [True] * 4 + [False] * 2
    np.testing.assert_allclose(table["effect"], [0.4, -0.4, 0, 0.2, 0.004, 0.3], atol=1e-6)
    np.testing.assert_allclose(table["pep"], [0, 0, 0, 0, 1, 0.25])
    np.testing.assert_allclose(table.loc[5, ["low", "high"]].tolist(), [0, 0.4], atol=1e-6)


@pytest.mark.parametrize("piece", [7, 50, 130])
def test_a_finding_that_one_chain_doubts_is_shown_by_its_worst_doubt(piece):
    curves = torch.tensor([0.2, 0.3, 0.4, 0.5, 0.6])[None, None, :, None].repeat(4, 50, 1, 3)
    curves[2, :10, :, 1] = 0.4
    curves[:, -2:, :, 2] = 0.4
    tally = Tally(posterior_of(4, 50), ALONG, minimum=0.01, judged=torch.arange(3))
    for some in curves.flatten(0, 1).split(piece):
        tally.add(some)
    tally.finish_items()
    table = mark_findings(effect_table(tally.result()), 0.05)
    table["worst_doubt"] = worst_pep(tally.result())
    np.testing.assert_allclose(table["pep"], [0, 0.05, 0.04])
    np.testing.assert_allclose(table["worst_doubt"], [0, 0.2, 0.04])
    assert table["found"].tolist() == [True, False, True] and table["low"][1] == 0
    assert held_by_every_chain(table.assign(found=True)) == 2


def test_items_may_come_in_batches_and_only_the_judged_keep_their_draws():
    curves = torch.rand(40, 5, 7, generator=torch.Generator().manual_seed(0))
    # All of the first batch is judged, none of the second, and some of the third.
    judged = torch.tensor([0, 1, 4, 6])
    tally = Tally(posterior_of(2, 20), ALONG, minimum=0.01, judged=judged)
    for batch in curves.split([2, 2, 3], dim=2):
        for draws in batch.split(15):
            tally.add(draws)
        tally.finish_items()
    effects = tally.result()

    changes = (curves[:, -1] - curves[:, 0]).unflatten(0, (2, 20))
    assert torch.equal(effects.draws, changes[..., judged])
    np.testing.assert_allclose(effects.interval.mean, changes.mean((0, 1)), atol=1e-6)
    np.testing.assert_allclose(effects.support[:, 0], (changes > 0.01).double().mean(1))


def test_sure_findings_do_not_carry_a_doubtful_one():
    pep = np.array([0.0] * 50 + [0.08, 0.4])
    table = pd.DataFrame({"pep": pep, "q": q_values(pep, pep < 0), "shape": "rise"})
    assert expected_false_share(pep).max() < 0.05
    assert mark_findings(table, 0.05)["found"].tolist() == [True] * 51 + [False]


def test_a_row_whose_interval_covers_zero_is_not_found_at_the_usual_rate():
    pep, covers_zero = np.array([0.0] * 50 + [0.01, 0.01, 0.04]), np.arange(53) > 50
    q = q_values(pep, covers_zero)
    assert q[50] <= 0.05 < q[51] and q[52] == pytest.approx(0.08)


@pytest.mark.parametrize("fdr", [0, 1, 5, "0.05", float("nan")])
def test_an_impossible_rate_is_refused(fdr):
    with pytest.raises(NrrError, match="between 0 and 1"):
        mark_findings(pd.DataFrame(), fdr)


@pytest.mark.parametrize("shape", [(2, 3), (41,), (200, 3, 4)])
def test_the_interval_is_arvizs_highest_density_one(shape):
    from arviz_stats.base import array_stats

    draws = np.random.default_rng(0).gamma(2, size=shape).astype(np.float32)
    _, low, high = interval_of(torch.from_numpy(draws.copy()))
    np.testing.assert_array_equal(np.stack([low, high], -1), array_stats.hdi(draws, 0.95, axis=0))


@pytest.mark.parametrize(("sure", "expected"), [(2, 0.125), (5, 0.05), (50, 0.005)])
def test_a_list_of_certain_edges_is_charged_a_quarter_of_a_false_one(sure, expected):
    pep = np.r_[np.full(20, 0.6), np.zeros(sure)]
    plain = q_values(pep, pep > 0.5)
    q = short_list_q(plain, pep, t_test_q=np.ones(len(pep)))
    assert q[20:] == pytest.approx(expected)
    assert (q[:20] == plain[:20]).all()


def test_an_edge_of_a_short_list_is_found_on_its_own_evidence():
    pep = np.array([0.0, 0.02, 0.0, 0.7])
    q = short_list_q(q_values(pep, pep > 0.5), pep, t_test_q=np.array([0.001, 0.001, 0.4, 0.001]))
    assert q == pytest.approx([0.001, 0.01, 0.27 / 3, 1])
