import numpy as np
import pandas as pd
import pytest
import torch

from nrr_torch import Cohort, NrrError
from nrr_torch.cohort.trait import read_trait
from nrr_torch.models import read_settings
from nrr_torch.run.prepare import pose

LETTERS = list("abcde")
MASK = [False, True, False, True, True]


def cohort_with(ids=None, repeats=None, **columns):
    """Five networks, in which every edge and the trait `row` hold the network's position."""
    networks = np.arange(5.0)[:, None, None] * np.ones((3, 3))
    return Cohort(networks, pd.DataFrame({"row": range(5), **columns}, ids), repeats=repeats)


def rows_of(cohort):
    assert cohort.networks[:, 0, 1].tolist() == cohort.traits["row"].tolist()
    return cohort.traits["row"].tolist()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (MASK, [1, 3, 4]),
        (np.array(MASK), [1, 3, 4]),
        (torch.tensor(MASK), [1, 3, 4]),
        (list(np.array(MASK)), [1, 3, 4]),
        (pd.Series(MASK), [1, 3, 4]),
        (pd.Series(MASK, LETTERS, "boolean"), [1, 3, 4]),
        (pd.Series(MASK, list("bcdea")), [0, 2, 4]),
        ([3, 0], [3, 0]),
        ([0, 1], [0, 1]),
        (np.array([3, 0], np.uint8), [3, 0]),
        (torch.tensor([3, 0]), [3, 0]),
        (2, [2]),
        (range(1, 3), [1, 2]),
        (slice(-2, None), [3, 4]),
        (["d", "a"], [3, 0]),
        (np.array(["d", "a"]), [3, 0]),
        (pd.Series(["d", "a"]), [3, 0]),
        ({"e", "d", "a"}, [0, 3, 4]),
        ("c", [2]),
    ],
)
def test_networks_and_traits_are_chosen_together(rows, expected):
    chosen = cohort_with(LETTERS).subset(rows)
    assert rows_of(chosen) == expected
    assert chosen.traits.index.tolist() == [LETTERS[row] for row in expected]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (MASK[:4], "mask has 4 entries, but the cohort has 5"),
        (True, "mask has 1 entries"),
        ([0, 1, 0, 1, 1], "give True and False"),
        (torch.tensor(MASK).float(), "give True and False"),
        (pd.Series([*MASK[:4], pd.NA], LETTERS, "boolean"), "1 of the 5 entries .* are missing"),
        ([*MASK[:4], np.nan], "are missing"),
        (np.ma.array(MASK, mask=MASK), "are missing"),
        (["a", None], "are missing"),
        ([True, 2, 3, 4, 0], "mix True and False"),
        (pd.Series(MASK, list("abcdz")), "index lacks the id e"),
        (pd.Series(MASK, [4, 3, 2, 1, 0]), "index lacks the id a"),
        ([2, 2], "network of c more than once"),
        (["a", "b", "a"], "network of a more than once"),
        (["a", "B"], "no id 'B'. Did you mean 'b'"),
        (["y", "z"], "no id y, z"),
        ([5], "no position 5"),
        ([-1], "no position -1"),
        ([1.5], "no position 1.5"),
        (range(6), "no position 5"),
        (slice("a", "c"), "A slice chooses by position"),
        ([False] * 5, "has no subjects"),
        ([], "has no subjects"),
        (slice(5, 9), "has no subjects"),
        (np.array([MASK]), "more than one axis"),
        (np.nonzero(MASK), "more than one axis"),
        (pd.DataFrame({"a": MASK}), "A DataFrame cannot choose"),
        (None, "cannot choose"),
    ],
)
def test_a_choice_that_could_be_misread_names_its_fault(rows, cause):
    with pytest.raises(NrrError, match=cause):
        cohort_with(LETTERS).subset(rows)


@pytest.mark.parametrize("spell", [int, str])
def test_numbers_are_never_guessed_to_be_ids_or_positions(spell):
    cohort = cohort_with([spell(number) for number in (1, 2, 3, 4, 50)])
    with pytest.raises(NrrError, match="2 could be a position or an id"):
        cohort.subset([2, 3])
    with pytest.raises(NrrError, match="no id '51'"):
        cohort.subset([2, 51])
    for ids in (["2", "3"], pd.Index([2, 3]), pd.Series([2.0, 3.0])):
        assert rows_of(cohort.subset(ids)) == [1, 2]
    for positions in (range(2, 4), slice(2, 4), cohort.traits.index[[2, 3]]):
        assert rows_of(cohort.subset(positions)) == [2, 3]
    assert rows_of(cohort.subset([50, 2])) == [4, 1]
    assert rows_of(cohort.subset([0, 2])) == [0, 2]


def test_a_cohort_without_ids_is_chosen_from_by_position_and_keeps_its_row_numbers():
    reordered = cohort_with().subset([4, 3, 2, 1, 0])
    assert reordered.traits.index.tolist() == [4, 3, 2, 1, 0]
    assert rows_of(reordered.subset(pd.Series(MASK))) == [4, 3, 1]


def test_a_person_s_id_takes_all_of_their_scans():
    cohort = cohort_with(LETTERS, "person", person=["p", "q", "p", "r", "q"])
    chosen = cohort.subset(["q", "d"])
    assert rows_of(chosen) == [1, 4, 3] and chosen.repeats == "person"
    with pytest.raises(NrrError, match="network of c more than once"):
        cohort.subset(["p", "c"])


def test_numbered_people_are_told_from_numbered_scans():
    cohort = cohort_with(None, "person", person=[1, 1, 2, 2, 3])
    assert rows_of(cohort.subset(["2"])) == [2, 3]
    assert rows_of(cohort.subset(cohort.traits.index[[2]])) == [2]
    with pytest.raises(NrrError, match="could be a position or an id"):
        cohort.subset([2])


def test_nothing_is_inferred_again():
    networks = np.zeros((2, 4, 4))
    networks[1, 0, 1] = 0.5
    cohort = Cohort(networks, {"age": [1, 999]}, regions=["L_a", "R_a", "L_b", "R_b"], real=999)
    cohort.regions = cohort.regions[["name"]]
    chosen = cohort.subset([0])
    assert (chosen.family, chosen.directed, chosen.real) == ("continuous", True, (999,))
    assert chosen.regions.equals(cohort.regions) and chosen.notes == cohort.notes


def test_editing_a_subset_leaves_the_cohort_as_it_was():
    cohort, untouched = cohort_with(LETTERS), cohort_with(LETTERS)
    chosen = cohort.subset(slice(None))
    chosen.networks += 1
    chosen.traits.loc["a", "row"] = 9
    chosen.regions.loc[0, "name"] = "other"
    chosen.notes.append("A note.")
    assert torch.equal(cohort.networks, untouched.networks) and cohort.notes == untouched.notes
    assert cohort.traits.equals(untouched.traits) and cohort.regions.equals(untouched.regions)


def test_a_category_that_nobody_has_is_no_level():
    dose = pd.Categorical(["low", "none", "high", "low", "high"], ["none", "low", "high"])
    chosen = cohort_with(LETTERS, dose=dose).subset([2, 0, 3, 4])
    trait = read_trait(chosen, "dose")
    assert trait.levels == ("low", "high") and trait.values.tolist() == [1, 0, 0, 1]


def test_a_cohort_whose_table_was_shortened_is_refused():
    cohort = cohort_with(LETTERS)
    cohort.traits = cohort.traits[1:]
    with pytest.raises(NrrError, match="its tables have 4 subjects"):
        cohort.subset(["b"])


@pytest.mark.parametrize("ids", [None, LETTERS])
def test_a_mask_gives_what_pandas_and_torch_give(ids):
    cohort = cohort_with(ids, site=pd.Categorical(list("xyzyy")))
    chosen = cohort.subset(np.array(MASK))
    pd.testing.assert_frame_equal(chosen.traits, cohort.traits[MASK], check_index_type=True)
    torch.testing.assert_close(chosen.networks, cohort.networks[MASK], check_stride=True)


def test_one_scan_of_each_person_is_fitted_without_a_group():
    rng = np.random.default_rng(0)
    networks = rng.normal(size=(40, 5, 5))
    traits = {"person": np.arange(40) // 2, "age": rng.uniform(20, 70, 40)}
    cohort = Cohort(networks + networks.mT, traits, repeats="person")
    settings = read_settings({"trait": "age", "model": "marginal"})
    with pytest.raises(NrrError, match="scans of the same person"):
        pose(cohort, settings)
    assert pose(cohort.subset(slice(0, None, 2)), settings).layout.group is None
