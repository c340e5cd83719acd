"""Levels in two spellings, marks for no value, and numbers that only name levels."""

import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cohort.levels import numbers_name_levels, respellings
from nrr_torch.cohort.missing import find_codes
from nrr_torch.cohort.trait import check_codes, read_trait
from tests.io.writers import networks, text

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        ("F F M M female Male", {"female": "F", "Male": "M"}),
        ("yes yes no no Y n TRUE", {"Y": "yes", "n": "no", "TRUE": "yes"}),
        ("right right R left", {"R": "right"}),
        ("non-smoker non-smoker nonsmoker smoker", {"nonsmoker": "non-smoker"}),
        ("AA Aa aa aa", {}),
        ("e4+ e4- <40 >40", {}),
        ("A ASD F M W", {}),
        ("S M L left", {}),
    ],
)
def test_which_spellings_are_one_level(texts, expected):
    assert respellings(texts.split()) == expected


@pytest.mark.parametrize("mark", [".", ".a", "._", "?", "-", "#NULL!", "#DIV/0!", "n.a."])
def test_a_programs_mark_is_missing_among_words_and_numbers(mark, tmp_path):
    rows = ["id,smoker,age", "1,yes,30", f"2,{mark},{mark}", "3,no,50"]
    path = text(tmp_path / "t.csv", "\n".join(rows))
    stack = dict(zip("123", networks(), strict=True))
    for given in (path, pd.read_csv(path, dtype=str, keep_default_na=False)):
        traits = nrr.load(stack, given).traits
        assert traits.isna().sum(axis=1).tolist() == [0, 2, 0] and traits["age"].sum() == 80


def test_a_minus_beside_a_plus_is_a_level():
    assert nrr.load(networks(), {"amyloid": ["+", "-", "-"]}).traits.notna().all(axis=None)


@pytest.mark.parametrize("word", [".", "Unknown", "Prefer not to answer", "refused"])
def test_a_fit_warns_of_a_level_that_says_nothing_until_it_is_declared(word):
    traits = {"smoker": ["yes", "no", word]}
    with pytest.warns(nrr.NrrWarning, match="--missing"):
        check_codes(nrr.Cohort(networks(), traits), ["smoker"])
    check_codes(nrr.load(networks(), traits, missing=[word]), ["smoker"])


def test_a_fit_warns_of_two_spellings_in_a_cohort_made_in_memory():
    with pytest.warns(nrr.NrrWarning, match="female and F"):
        read_trait(nrr.Cohort(networks(4), {"sex": ["F", "F", "M", "female"]}), "sex")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(8), -1, -3, -10], [-10, -3, -1]),
        ([*range(8), -1], [-1]),
        ([0, 1, -1, -3], [-3, -1]),
        ([1, 2, 3, 4, 5, -1, -2, -8, -9], [-9, -8, -2, -1]),
        ([*(n / 3 for n in range(40)), -1], [-1]),
        ([*range(-3, 4)], []),
        ([*range(-2, 5)], []),
        ([-3, -1, 1, 3], []),
        ([-5, -2, 0, 4, 9], []),
    ],
)
def test_a_few_negative_numbers_under_a_scale_are_codes(values, codes):
    assert sorted(find_codes(pd.Series(values))) == codes
    assert not find_codes(pd.Series(values), real=codes)


def test_which_headers_say_that_numbers_are_levels():
    def are_levels(header, values=(1, 2, 3, 3)):
        return numbers_name_levels(pd.Series(values, name=header))

    nominal = "site SITE_ID siteid site_id_l ScannerModel mri_site centre batch2 race Study"
    assert all(map(are_levels, [*nominal.split(), "UK Biobank assessment centre | 54-2.0"]))
    amounts = "age composite distance_to_centre years_at_site batch_size n_sites birth_cohort"
    assert not any(map(are_levels, amounts.split()))
    assert not are_levels("site", [0.5, 1, 2, 2])
