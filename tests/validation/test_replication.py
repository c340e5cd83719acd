import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.design.settings import Settings
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.permutation.hypothesis import Hypothesis
from nrr_torch.results.prediction import Interval
from nrr_torch.run.prepare import prepare
from nrr_torch.validation.replication import _Question, choose_half, judge, summarise
from tests import small

SHORT = {"warmup": 20, "draws": 60, "chains": 1, "threads": 1, "backend": "torch"}


def study(people=80, scans=1):
    """Of 28 edges, 10 rise with age, 4 rise and fall, and 5 are lower in arm c."""
    rng = np.random.default_rng(0)
    traits = pd.DataFrame({"age": rng.normal(size=people), "arm": np.resize([*"aabc"], people)})
    traits = traits.iloc[np.repeat(np.arange(people), scans)].reset_index(names="person")
    edges, age = rng.normal(size=(len(traits), 28)), traits[["age"]].to_numpy()
    edges[:, :10] += 2 * age
    edges[:, 10:14] -= 3 * age**2
    edges[:, 14:19] -= 4 * (traits[["arm"]].to_numpy() == "c")
    return nrr.Cohort(to_matrices(torch.tensor(edges)), traits), edges


def problem_of(cohort, **options):
    return prepare(cohort, Settings(model="marginal", backend="torch", **options), learn=False)


def test_halves_keep_groups_whole_and_balance_the_levels():
    whole = problem_of(study(40, 3)[0], trait="age", adjust="arm", group="person")
    first, second = (choose_half(whole, number) for number in (0, 1))
    assert (first != second).any() and (first == choose_half(whole, 0)).all()
    assert (first.reshape(40, 3) == first[::3, None]).all()
    counts = pd.crosstab(whole.cohort.traits["arm"][::3], first[::3])
    assert (counts[True] - counts[False]).abs().max() <= 2


def test_the_measures_are_as_defined():
    other = TTests(np.array([2.0, -1, 4, np.nan]), np.full(4, 0.25), np.full(4, 1e9))
    mean, found = np.array([1.0, 1, 4, 9]), np.array([True, True, False, True])
    measures = judge(Interval(mean, mean - 0.5, mean + 0.5), found, other.effect, other, 1.0)
    # The intervals reach hypot(0.5, 0.98) = 1.1.
    assert measures == pytest.approx((3, 1 / 2, (5 - 0.75) / (21 - 0.75), 2 / 3))
    assert np.isnan(
        judge(Interval(mean, mean, mean), found, other.effect, other, null_sd=7.0).error
    )


def test_the_null_sd_of_the_squared_effects_allows_for_correlated_edges():
    x, edge = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 2000)))
    line = _Question(Hypothesis(x[None], 0, x[None][:0], [], None), torch.ones(1))
    null_sd = line.null_sd(edge[:, None].expand(-1, 50), np.ones(2000, bool))
    # Fifty copies of one chi-square, whose mean is 1 / 2000. The sd from 200 draws is good to 13%.
    assert null_sd == pytest.approx(50 * 2**0.5 / 2000, rel=0.45)


def test_the_summary_pools_findings_and_drops_an_error_that_most_lack():
    columns = {"findings": [0, 10, 30], "other_sign": [np.nan, 0.5, 0.1], "coverage": 0.9}
    table = pd.DataFrame(columns | {"error": [np.nan, np.nan, 1], "subjects": 9})
    row = summarise(table.assign(trait="x", contrast="", method="model")).iloc[0]
    assert row["other_sign"] == pytest.approx(8 / 40) and np.isnan(row["error"])


@pytest.mark.slow
def test_planted_effects_replicate_and_the_rival_is_plain_regression():
    cohort, edges = study()
    result = nrr.validate(cohort, "age", splits=0, replications=1, progress=False, **SHORT)
    rows, half = (
        result.replications.set_index("method"),
        choose_half(problem_of(cohort, trait="age"), 0),
    )
    p = [stats.linregress(cohort.traits["age"][half], edge).pvalue for edge in edges[half].T]
    assert rows["findings"]["regression"] == (stats.false_discovery_control(p) <= 0.05).sum()
    fitted = nrr.Cohort(cohort.networks[half], cohort.traits[half])
    alone = small.fit(fitted, trait="age", model="marginal", thin=1, **SHORT).trends()
    assert alone["found"][:14].all()
    assert rows["findings"]["model"] == alone["found"].sum() and rows["other_sign"]["model"] < 0.15
    assert rows["error"]["model"] < 0.3 and rows["coverage"]["curved regression"] > 0.8


@pytest.mark.slow
def test_the_command_prints_and_saves_each_contrast(tmp_path, capsys):
    cohort = study()[0]
    np.save(tmp_path / "networks.npy", cohort.networks.numpy())
    cohort.traits[["age", "arm"]].to_csv(tmp_path / "traits.csv", index=False)
    options = SHORT | {"trait": "arm", "adjust": "age", "splits": 0, "replications": 2}
    flags = ["--by-position", *(f"--{name}={value}" for name, value in options.items())]
    files = [tmp_path / "networks.npy", "--traits", tmp_path / "traits.csv", "--out", tmp_path]
    assert main(["validate", *map(str, files), *flags]) == 0
    assert "arm (c vs b)" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "replications.csv")
    assert len(table) == 2 * 3 * 2
    planted = table[table["contrast"] != "b vs a"]
    assert planted["findings"].between(5, 8).all() and (planted["error"] < 0.4).all()
    assert len(json.loads((tmp_path / "validation.json").read_text())["replication_summary"]) == 6


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (12, {"trait": "arm"}, "level 'b' of 'arm' has only 3 subjects"),
        (4, {"trait": "age"}, "4 subjects are too few"),
        (80, {"trait": "age", "replications": -1}, "replications"),
    ],
)
def test_halves_that_cannot_serve_are_refused_before_any_fit(people, options, message):
    with pytest.raises(nrr.NrrError, match=message):
        nrr.validate(study(people)[0], **{"splits": 0, "replications": 1} | options, **SHORT)
