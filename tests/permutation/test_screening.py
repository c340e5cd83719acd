"""The screen of many traits."""

import io

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from tests import planted


def screen(cohort, traits, **options):
    return nrr.screen(cohort, traits, progress=False, threads=1, **options).set_index("trait")


def test_each_trait_has_its_own_scans_and_nearly_the_p_of_a_fit_to_those():
    cohort = planted.with_age(90, size=0.07, sex=np.resize(["f", "m"], 90))
    traits = cohort.traits
    traits["partly"] = traits["age"].where(np.arange(90) % 3 > 0)
    traits["noise"] = np.random.default_rng(0).normal(size=90)
    table = screen(cohort, ["age", "partly", "noise"], adjust="sex")
    assert table["subjects"].tolist() == [90, 60, 90]
    assert (table["p_adjusted"] >= table["p"]).all()
    for name in table.index:
        with_value = cohort.subset(traits[name].notna())
        p = planted.fit(with_value, name, adjust="sex", draws=4).omnibus()["p"][0]
        assert table["p"][name] ** 0.5 == pytest.approx(p**0.5, abs=0.15)


def test_copies_of_a_trait_cost_nothing_and_independent_traits_do():
    cohort = planted.with_age(60, size=0.08)
    copies = {f"copy {n}": cohort.traits["age"] * n for n in range(1, 8)}
    others = {f"other {n}": np.random.default_rng(n).normal(size=60) for n in range(1, 8)}
    cohort.traits = cohort.traits.assign(**copies, **others)
    with_copies = screen(cohort, ["age", *copies]).loc["age"]
    with_others = screen(cohort, ["age", *others]).loc["age"]
    assert with_copies["p_adjusted"] == pytest.approx(with_copies["p"], abs=0.003)
    assert with_others["p_adjusted"] > 3 * with_others["p"]


def test_a_strong_effect_passes_among_many_and_one_that_the_confounds_explain_is_refused():
    cohort = planted.with_age(60, size=0.3, person=np.arange(60) // 2)
    noise = np.random.default_rng(0).normal(size=(12, 30))
    cohort.traits = cohort.traits.assign(**{f"x{n}": x.repeat(2) for n, x in enumerate(noise)})
    table = screen(cohort, ["age", *cohort.traits.columns[2:]], group="person")
    assert table["p_adjusted"]["age"] < 0.02 and table["subjects"].max() == 30
    cohort.traits["months"] = 12 * cohort.traits["age"]
    with pytest.raises(nrr.NrrError, match="all but determine 'months'"):
        screen(cohort, ["months"], adjust="age", group="person")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([3.0] * 20, "'x' is 3 for every subject"),
        ([3.0] * 15 + [None] * 5, "'x' is 3 for every subject"),
        ([1, 2, 3] + [None] * 17, "'x' has a value in only 3 scans"),
        ([*range(19), -9999], "'x' is -9999 for 1 subject"),
    ],
)
def test_a_trait_that_cannot_be_tested_is_named(values, cause):
    with pytest.raises(nrr.NrrError, match=cause):
        screen(planted.with_age(20, x=np.array(values, float)), ["age", "x"])


def test_the_command_prints_the_table(tmp_path, capfd):
    cohort = planted.with_age(30, size=0.5)
    np.save(tmp_path / "networks.npy", cohort.networks.numpy())
    cohort.traits.to_csv(tmp_path / "people.csv", index=False)
    files = [str(tmp_path / "networks.npy"), "--traits", str(tmp_path / "people.csv")]
    assert main(["screen", *files, "--by-position", "--trait", "age"]) == 0
    assert pd.read_csv(io.StringIO(capfd.readouterr().out))["p_adjusted"].item() == 0.001
