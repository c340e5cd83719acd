import numpy as np
import pandas as pd
import pytest
import torch

from nrr_torch import Cohort, NrrError, NrrWarning
from nrr_torch.cohort.soundness import check_networks
from nrr_torch.cohort.trait import check_columns, only_trait, read_trait


def cohort(**traits):
    return Cohort(np.zeros((3, 2, 2)), traits)


def test_the_trait_may_go_unsaid_only_when_there_is_one():
    assert only_trait(cohort(age=[1, 2, 3]), []) == "age"
    both = cohort(age=[1, 2, 3], iq=[4, 5, 6])
    assert only_trait(both, ["age"]) == "iq"
    with pytest.raises(NrrError, match=r"--trait.*age, iq"):
        only_trait(both, [])
    with pytest.raises(NrrError, match=r"no traits.*--traits"):
        check_columns(cohort(), ["age"])


def test_categories_that_are_numbers_stay_numbers_unless_marked():
    given = cohort(x=pd.Categorical([30, 10, 20]))
    with pytest.warns(NrrWarning, match="categorical='x'"):
        assert read_trait(given, "x").values.tolist() == [30, 10, 20]
    assert read_trait(given, "x", categorical=True).levels == ("10", "20", "30")


@pytest.mark.parametrize(
    ("column", "levels", "codes"),
    [
        (["b", "a ", "a"], ("a", "b"), [1, 0, 0]),
        (pd.Categorical(["lo", "hi", "lo"], ["lo", "unused", "hi"]), ("lo", "hi"), [0, 1, 0]),
        ([10, 9.0, 10.0], ("9", "10"), [1, 0, 1]),
    ],
)
def test_levels_come_in_their_natural_order(column, levels, codes):
    trait = read_trait(cohort(x=column), "x", categorical=True)
    assert (trait.levels, trait.values.tolist()) == (levels, codes)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ([True, False, True], [1, 0, 1]),
        (["1.5", "-2", "3e2"], [1.5, -2, 300]),
        (pd.array([3, 1, 2], "Int64"), [3, 1, 2]),
        (np.array([200, 0, 255], np.uint8), [200, 0, 255]),
        ([1e9, 1e9 + 1, 1e9 + 2], [1e9, 1e9 + 1, 1e9 + 2]),
        ([1e-30, 2e-30, 0], [1e-30, 2e-30, 0]),
    ],
)
def test_numbers_of_any_type_keep_their_values(column, values):
    trait = read_trait(cohort(x=column), "x").values
    assert trait.dtype == torch.float64
    assert trait.tolist() == values


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (pd.array([3, None, 2], "Int64"), "missing or infinite for subject 1"),
        ([None, 1, None], "subject 0, 2"),
        (["1", "2,5", "3"], "subject 1 has '2,5'"),
        ([0, 0, 0], "0 for every subject"),
        (pd.to_timedelta([1, 2, 3], "D"), "plain numbers"),
        ([1j, 2j, 3j], "plain numbers"),
    ],
)
def test_anything_else_is_refused(column, words):
    with pytest.raises(NrrError, match=words):
        read_trait(cohort(x=column), "x")


@pytest.mark.parametrize(
    ("part", "edit", "words"),
    [
        ("traits", lambda traits: traits.dropna(), r"\(3, 2, 2\).*2 subjects.*nrr.Cohort"),
        ("regions", lambda regions: regions[:1], "1 regions"),
        ("networks", lambda networks: networks > 0, "float tensor"),
        ("networks", lambda networks: networks.numpy(), "float tensor"),
        ("networks", lambda networks: networks + 3, "subject 0 is 3"),
    ],
)
def test_a_cohort_that_was_edited_out_of_shape_is_refused(part, edit, words):
    edited = cohort(x=[1, None, 3])
    check_networks(edited)
    setattr(edited, part, edit(getattr(edited, part)))
    with pytest.raises(NrrError, match=words):
        check_networks(edited)
