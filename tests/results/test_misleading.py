"""Rows that would mislead: pairs that nobody has, means of logs, and too few residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends, to_matrices
from nrr_torch.report import levels, wording

SOURCE, TARGET = (end.numpy() for end in pair_ends(8))
REGIONS = pd.DataFrame({"name": list("abcdefgh"), "lobe": list("xxxxyyzz")})
SHORT = {"chains": 2, "warmup": 30, "draws": 100, "progress": False, "threads": 1}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")]


def fit(edges, x, **options):
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges)), {"x": x}, regions=REGIONS)
    return nrr.fit(cohort, formula="x", **SHORT | options)


@pytest.mark.parametrize("model", ["marginal", "calibrated"])
def test_a_pair_that_cannot_be_compared_is_no_finding_and_no_part_of_a_mean(model, tmp_path):
    rng, later = np.random.default_rng(0), np.arange(60) >= 30
    edges = rng.normal(size=(60, 28)) + 3 * later[:, None]
    nobody = (np.maximum(SOURCE, TARGET) == 7) | (np.maximum(SOURCE, TARGET) == 2)
    edges[:, nobody], edges[later, 0] = np.nan, np.nan
    result = fit(edges, np.where(later, "b", "a"), model=model, thin=1)
    table, unknown = result.trends(), nobody | (np.arange(28) == 0)
    assert table["found"].tolist() == (~unknown).tolist()
    assert table["effect"].isna().tolist() == unknown.tolist() and (table["q"][unknown] == 1).all()

    blocks, regions = result.blocks().set_index(["source", "target"]), result.regions()
    assert regions["effect"].isna().tolist() == [False] * 7 + [True]
    assert blocks["found"].sum() == 5 and not blocks["found"]["z", "z"]
    observed = (np.maximum(SOURCE, TARGET) == 6) & (np.minimum(SOURCE, TARGET) < 4)
    assert blocks["effect"]["x", "z"] == pytest.approx(table["effect"][observed].mean(), abs=1e-3)
    curve = result.trajectory("x", "z")["mean"]
    assert curve[1] - curve[0] == pytest.approx(blocks["effect"]["x", "z"], abs=1e-3)
    if model == "marginal":
        result.export(tmp_path)
        assert np.isfinite(np.loadtxt(tmp_path / "x-b-vs-a-effects.edge")).all()
        result.report(tmp_path / "report.html")
        assert ">nan<" not in (tmp_path / "report.html").read_text("utf-8").lower()


def test_a_block_of_counts_also_gives_its_sum_and_the_report_says_when_they_disagree():
    """One large bundle shrinks, and the faint edges beside it grow."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 80)
    logs = 2 + 0.8 * x[:, None] + rng.normal(0, 0.3, (80, 28))
    logs[:, 0] = 8 - 0.5 * x + rng.normal(0, 0.3, 80)
    counts = np.exp(logs).round()
    result = fit(counts, x)
    block = result.blocks().iloc[0]
    assert block["shape"] == "rise" and block["summed_ratio_high"] < 1

    total = counts[:, np.maximum(SOURCE, TARGET) < 4].sum(1)
    line = sm.OLS(np.log1p(total), sm.add_constant(x / 1.6)).fit(cov_type="HC2", use_t=True)
    found = np.log(block[["summed_ratio", "summed_ratio_low", "summed_ratio_high"]].astype(float))
    np.testing.assert_allclose(found, [line.params[1], *line.conf_int()[1]], atol=0.01)
    text = wording.about(levels.Answer.of(result), levels.BLOCKS)
    assert "The summed count goes the other way in 1 block found, and clearly so in 1." in text


@pytest.mark.parametrize("subjects", [10, 20])
def test_with_few_residuals_no_finding_fails_its_own_t_test(subjects):
    rng, x = np.random.default_rng(0), np.linspace(0, 9, subjects)
    edges = rng.normal(size=(subjects, 28)) + np.outer(x, np.linspace(0, 1, 28))
    p = stats.false_discovery_control([stats.linregress(x, edge).pvalue for edge in edges.T])
    table = fit(edges, x).trends()
    assert table["found"].any() and (table["q"] >= p - 1e-6).all()
