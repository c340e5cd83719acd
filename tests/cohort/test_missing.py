"""Codes for missing values are declared, refused or warned of; real values are left alone."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cohort.missing import find_codes
from nrr_torch.cohort.trait import check_codes, check_independent
from tests.io.writers import folder, networks, noted, refused, same, text

pytestmark = pytest.mark.filterwarnings("error")
IQ, SCALE = [80, 88, 99, 104, 111, 130], list(range(1, 11))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([*IQ, -9999], {-9999: True}),
        ([*IQ, 999, -1], {999: True, -1: True}),
        ([*SCALE, 777, 999], {777: True, 999: True}),
        ([*SCALE, 97, 98, 99], {97: True, 98: True, 99: True}),
        ([0, 1, -9], {-9: True}),
        ([22.5, 31.2, 999.9], {999.9: True}),
        ([0, 30_000, 200_000, -999], {-999: False}),
        ([18, 22, 25, 30, 88], {88: False}),
        ([1, 2, 3, 4, 5, -3], {-3: False}),
        (["R", "L", "-9999"], {-9999: False}),
        ([*SCALE, 444, 990, -100], {444: True, 990: True, -100: False}),
        ([*IQ, -1000, 2147483647], {-1000: True, 2147483647: True}),
        ([0.3, 0.8, -9.99], {-9.99: True}),
        ([1, 2, 9], {9: False}),
        ([-10, 0], {}),
        ([-100, 0, 100], {}),
        ([0, 1, 2, 4, 9], {}),
        (IQ, {}),
        ([-1, 1], {}),
        ([-1, 0, 1, 2, 3], {}),
        ([-9, -2.5, 0, 4], {}),
        ([310, 555, 640, 777, 999], {}),
        ([1, 2, 3, 1000], {}),
    ],
)
def test_which_values_are_codes_and_which_lie_far_enough_to_refuse(values, expected):
    assert find_codes(pd.Series(values)) == expected


def test_sound_traits_are_never_refused():
    """None of these 1,200 columns holds a code, though many hold such numbers."""
    rng = np.random.default_rng(0)
    for size in (12, 40, 200):
        for _ in range(80):
            columns = (
                rng.normal(100, 15, size),
                rng.uniform(6, 99, size),
                rng.normal(0, 4, size),
                rng.lognormal(3, 1, size),
                rng.poisson(3, size) - 1.0,
            )
            assert not any(any(find_codes(pd.Series(x.round())).values()) for x in columns)


def test_only_a_column_in_use_is_refused_until_its_code_is_explained():
    traits, stack = {"age": range(8), "income": [*SCALE[:6], 777, 999]}, networks(8)
    check_codes(cohort := nrr.load(stack, traits), ["age"])
    with pytest.raises(nrr.NrrError, match=r"--missing 777 --missing 999 .* --real 777,999"):
        check_codes(cohort, ["age", "income"])
    with pytest.warns(nrr.NrrWarning, match="777 or 999"):
        check_codes(cohort, ["income"], as_levels=["income"])
    with pytest.raises(nrr.NrrError, match="is 999 for 1 subject"):
        check_codes(nrr.load(stack, traits, missing=777), ["income"])
    check_codes(nrr.load(stack, traits, missing=777, real=999), ["income"])
    check_codes(nrr.Cohort(stack, traits, real=[777, 999]), ["income"])


def test_the_advice_spares_a_column_in_which_the_number_is_real():
    traits = {"iq": IQ, "grade": [1, 2, 3, 4, 5, 99]}
    with pytest.raises(nrr.NrrError, match="--missing grade=99"):
        check_codes(nrr.load(networks(6), traits), ["grade"])
    cohort = nrr.load(networks(6), traits, missing={"grade": 99})
    assert cohort.traits.isna().sum().to_dict() == {"iq": 0, "grade": 1}
    with pytest.warns(nrr.NrrWarning, match="in 'iq' too"):
        nrr.load(networks(6), traits, missing=99)
    refused("Did you mean 'grade'", networks(6), traits, missing={"grad": 99})
    refused("numbers or words", networks(6), traits, missing=True)


def test_codes_are_blanked_however_they_are_written_but_never_among_ids(tmp_path):
    path = text(tmp_path / "t.csv", "id;iq;hand\n999;-9999,0;R\n2;90,5;-9999\n3;Refused;L\n")
    stack = dict(zip((999, 2, 3), networks(), strict=True))
    cohort = nrr.load(stack, path, missing=[-9999, 999, "refused"])
    assert cohort.traits.stack().dropna().tolist() == ["R", 90.5, "L"]
    assert noted(cohort, "2 in 'iq', 1 in 'hand'")
    frame = pd.DataFrame({"a": np.float32([1, 999.9, 2]), "b": pd.Categorical([1, 2, 777])})
    traits = nrr.load(networks(), frame, missing=[999.9, 777]).traits
    assert traits.isna().sum().tolist() == [1, 1] and list(traits["b"].cat.categories) == [1, 2]


def test_inspect_names_codes_and_takes_the_flags(tmp_path, capsys):
    path = text(tmp_path / "t.csv", "id,iq\n1,90\n2,-9999\n3,110\n")
    command = ["inspect", str(folder(tmp_path / "nets", networks())), "--traits", str(path)]
    for flags, shown in (
        ([], "-9999 may stand for a missing value"),
        (["--missing", "-9999"], "mean 100; 1 missing"),
        (["--missing", "iq=777,-9999"], "mean 100; 1 missing"),
        (["--real", "-9999"], "mean -3,266 Unusual"),
    ):
        assert main([*command, *flags]) == 0
        assert shown in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("traits", "groups", "used", "advice"),
    [
        ({"subject": list("aabbcc")}, [], [], "--group subject"),
        ({"ID": list("aabbcc"), "site": list("xyzxyz")}, ["site"], [], "--group ID"),
        (pd.DataFrame(index=[f"sub-{n // 2}_T{n % 2}" for n in range(6)]), [], [], "--repeats"),
        (pd.DataFrame(index=[f"s{n // 2}_visit{n % 2}" for n in range(6)]), [], [], "--repeats"),
        ({"Rat": list("aabbcc")}, [], [], "--group Rat"),
        (pd.DataFrame(index=[f"s{n}_visit{n % 2}" for n in range(6)]), [], [], None),
        ({"subject": list("aabbcc")}, ["subject"], [], None),
        ({"subject": list("aabbcc")}, [], ["subject"], None),
        ({"subject": list("aabbcc"), "family": list("xxxxyy")}, ["family"], [], None),
        ({"subject": list("abcdef"), "patient": [0, 1] * 3}, [], [], None),
    ],
)
def test_repeated_subjects_are_warned_of_unless_grouped(traits, groups, used, advice):
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_independent(nrr.Cohort(networks(6), traits), groups, used)
    assert [advice in str(each.message) for each in caught] == [True] * bool(advice)


SHORT = {"chains": 1, "warmup": 2, "draws": 4, "progress": False}
ENTRIES = {
    "fit": partial(nrr.fit, **SHORT),
    "validate": partial(nrr.validate, splits=0, shuffles=2, **SHORT),
}


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_fit_refuses_a_code_and_warns_once_of_repeats_and_of_used_columns_only(entry):
    traits = {"iq": [*IQ, 95, 120, 101, -9999], "age": [*range(20, 29), 88]}
    traits |= {"unused": [*SCALE[:9], -999], "subject": list("aabbccddee")}
    stack = networks(10, family="continuous")
    with pytest.raises(nrr.NrrError, match="--missing -9999"):
        ENTRIES[entry](nrr.Cohort(stack, traits), "age", adjust="iq")
    with warnings.catch_warnings(record=True, action="always") as caught:
        ENTRIES[entry](nrr.Cohort(stack, traits, real=-9999), "age", adjust="iq")
    said = " ".join(str(each.message) for each in caught)
    assert said.count("'age' is 88") == said.count("--group subject") == 1
    assert "unused" not in said and "9999" not in said


@pytest.mark.parametrize("command", ["fit", "validate"])
def test_the_commands_refuse_a_code(tmp_path, capsys, command):
    rows = "".join(f"{n},{iq}\n" for n, iq in enumerate([*IQ, -9999], 1))
    inputs = [folder(tmp_path / "nets", networks(7)), "--out", tmp_path / "run"]
    inputs += ["--traits", text(tmp_path / "t.csv", "id,iq\n" + rows)]
    assert main([command, *map(str, inputs), "--drop-missing"]) == 2
    assert "'iq' is -9999 for 1 subject (sub-07)" in capsys.readouterr().err
    assert main([command, *map(str, inputs), "--missing", "-9999"]) == 2
    assert "missing or infinite for subject sub-07" in capsys.readouterr().err


def test_words_with_a_code_for_none_are_no_cause_for_a_warning():
    traits = {"drug": ["-9999", "-9999", "Ritalin"]}
    assert nrr.load(networks(), traits).traits["drug"].tolist() == traits["drug"]


def test_a_code_among_the_edges_is_unobserved_only_if_declared_and_far_outside():
    stack = networks()
    stack[0, 1, 2] = stack[0, 2, 1] = 99
    stack[2, 1, 2] = stack[2, 2, 1] = 60_000
    stack[1, 1, 2] = stack[1, 2, 1] = -9999
    with pytest.warns(nrr.NrrWarning, match="Some edges are -9999.*--missing -9999"):
        same(nrr.load(stack), stack)
    same(nrr.load(stack, real=-9999), stack)
    same(cohort := nrr.load(stack, missing=[99, -9999]), np.where(stack < 0, np.nan, stack))
    assert cohort.family == "count"
