"""Heterogeneity, influence and power, and what the report and the commands make of them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.report.levels import Answer
from nrr_torch.report.robustness import robustness_of
from tests import planted

pytestmark = pytest.mark.filterwarnings("ignore:Found .* unusual")
SITE = np.repeat(list("abcd"), 50)
X = np.random.default_rng(0).normal(size=200)


def by_site(effects, **options):
    """A fit in which each site has its own effect, and its own offset."""
    code = np.arange(200) // 50
    offsets = np.array([planted.pattern(10 + number) for number in range(4)])
    edges = planted.noise(200) + offsets[code] + X[:, None] * np.array(effects)[code]
    cohort = planted.cohort(edges, x=X, site=SITE)
    return planted.fit(cohort, formula="x", adjust="site", **options)


@pytest.fixture(scope="module")
def carried(tmp_path_factory):
    """The run of an effect that only site c has."""
    run = tmp_path_factory.mktemp("run")
    by_site(np.outer([0, 0, 0.9, 0], planted.pattern()), out=run)
    return run


def test_each_site_s_slope_is_its_effect_over_the_others():
    table = by_site(np.outer([0.3, 0.3, 0.3, 0.6], planted.pattern())).heterogeneity("site")
    assert table["subjects"].tolist() == [50] * 4 and table["p_differ"][0] < 0.001
    assert table["slope"].tolist() == pytest.approx([0.75, 0.75, 0.75, 2], rel=0.25)
    assert table["low"][3] < 2 < table["high"][3]


def test_a_site_with_another_effect_gets_no_credit_for_its_own():
    usual, other = 0.3 * planted.pattern(), 0.5 * planted.pattern(1)
    precision = np.linalg.inv(np.cov(planted.noise(20_000).T))
    other -= usual * (usual @ precision @ other) / (usual @ precision @ usual)
    row = by_site([usual, usual, usual, other]).heterogeneity("site").iloc[3]
    assert abs(row["slope"]) < 0.3 and row["p"] < 0.001


def test_equal_effects_do_not_differ_though_a_site_lacks_half_its_regions():
    cohort = by_site(np.tile(0.3 * planted.pattern(), (4, 1))).cohort
    cohort.networks[:50, :5] = cohort.networks[:50, :, :5] = np.nan
    cohort.networks[:, range(12), range(12)] = 0
    fit = planted.fit(cohort, formula="x", adjust="site")
    table = fit.heterogeneity("site")
    assert table["p_differ"][0] > 0.01 and table["slope"][0] > 0.65
    assert robustness_of(Answer.of(fit)).cautions == []
    with pytest.raises(nrr.NrrError, match="is the trait itself"):
        fit.heterogeneity("x")


def test_the_first_screen_warns_of_the_site_that_carries_a_result(carried):
    page = (carried / "report.html").read_text()
    first_screen = page[: page.index("How to read the curves")]
    assert "One site carries this result: without c," in first_screen
    assert "How robust is this?" in page


@pytest.mark.parametrize("size", [1, 2])
def test_influence_is_what_refitting_without_each_gives(size):
    family = np.arange(40) // size
    cohort = planted.with_age(40, family=family[::-1], motion=X[:40])
    options = {"group": "family"} if size > 1 else {}
    table = planted.fit(cohort, formula="age", **options).influence()
    edges, age = to_pairs(cohort.networks).double().numpy(), cohort.traits["age"].to_numpy()
    whole = np.polyfit(age, edges, 1)
    sd = (edges - np.outer(age, whole[0]) - whole[1]).std(0)
    refits = [np.polyfit(age[family != n], edges[family != n], 1)[0] for n in np.unique(family)]
    moved = np.linalg.norm((refits - whole[0]) / sd, axis=1)
    assert np.corrcoef(table["influence"], moved)[0, 1] > (0.99999 if size == 1 else 0.995)
    assert table.index[0] == ("p0000" if size == 1 else 19)


@pytest.mark.filterwarnings("ignore:Found . unusual networks")
def test_the_few_who_carry_a_result_are_named():
    x = np.r_[np.full(10, 5.0), X[:190]]
    edges = planted.noise(200) + 2.5 * np.outer(np.arange(200) < 10, planted.pattern())
    fit = planted.fit(planted.cohort(edges, x=x), formula="x")
    assert sorted(fit.influence().nlargest(10, "support").index) == [f"p000{n}" for n in range(10)]
    (caution,) = robustness_of(Answer.of(fit)).cautions
    assert caution.startswith("A few people carry this result: without p000")


def test_a_shift_of_the_whole_network_hides_the_edges_that_fall_beside_it():
    person = np.random.default_rng(1).normal(size=(200, 1))
    edges = planted.noise(200) + 2 * person + np.outer(X, 0.9 + 0.3 * planted.pattern())
    fit = planted.fit(planted.cohort(edges, x=X), formula="x")
    table = fit.sensitivity(refit=True).set_index("check")
    before, after = table.loc["as fitted"], table.loc["adjusted for the mean edge"]
    assert before["refit_rises"] == (fit.trends()["shape"] == "rise").sum() > 55
    assert before["falls"] == 0 and min(after["falls"], after["refit_falls"]) > 10
    assert abs(after["remaining"]) < 0.2
    assert "a shift of the whole network" in robustness_of(Answer.of(fit)).sentences[1]


@pytest.mark.slow
def test_power_rises_with_size_and_foretells_a_larger_study():
    table = planted.fit(planted.with_age(80, size=0.12), formula="age").power([12, 400])
    larger = planted.fit(planted.with_age(400, size=0.12, seed=1), formula="age")
    assert table["omnibus"][0] < 0.8 and table["omnibus"][1] > 0.95
    assert table["low"][1] <= larger.trends()["found"].sum() <= table["high"][1]
    assert table["detectable"][0] / table["detectable"][1] == pytest.approx((400 / 12) ** 0.5)


def test_after_a_null_result_power_says_what_is_ruled_out():
    fit = planted.fit(planted.with_age(80, size=0), formula="age")
    with pytest.warns(nrr.NrrWarning, match="shows no effect of age.*rules out an effect of more"):
        row = fit.power(80).iloc[0]
    # An effect that this cohort would surely have shown: 0.25 sds for each sd, over 2.56 sds.
    assert row["findings"] == 0 and 0 < row["ruled_out"] < 0.25 * 2.56
    # The chance that a normal statistic passes in a repeat, given its first p (Goodman 1992).
    repeat = stats.norm.cdf((stats.norm.isf(fit.omnibus()["p"][0]) - 1.645) / 2**0.5)
    assert row["omnibus"] == pytest.approx(repeat, abs=0.1)
    # It cannot exclude a faint effect, which a far larger study would find.
    with pytest.warns(nrr.NrrWarning):
        assert fit.power(5000)["high"][0] > 0
    with pytest.raises(nrr.NrrError, match="whole number from 10"):
        fit.power([100, 0.8])


@pytest.mark.parametrize(
    ("command", "column"),
    [
        ("heterogeneity RUN --by site --figure RUN/forest.svg", "p_differ"),
        ("table RUN heterogeneity --by site", "p_differ"),
        ("influence RUN", "subject"),
        ("table RUN sensitivity", "remaining"),
        ("compare RUN RUN", "correlation"),
        ("table RUN power --subjects 10", "omnibus"),
        ("power RUN --subjects 10", "omnibus"),
    ],
)
def test_each_command_prints_its_table(command, column, carried, capfd):
    assert main(command.replace("RUN", str(carried)).split()) == 0
    assert pd.read_csv(io.StringIO(capfd.readouterr().out))[column].notna().all()
