"""Several trait tables are joined by id, and by session where they have one."""

import json

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from tests.io.writers import folder, networks, noted, refused, text

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")
PEOPLE = pd.DataFrame({"subject": ["s2", "s1"], "sex": ["F", "M"]})
VISITS = pd.DataFrame({"subject": ["s2", "s1"] * 2, "visit": [2, 2, 1, 1], "iq": [22, 12, 21, 11]})
SCANS = pd.DataFrame(
    {"scan_id": ["MR7", "MR3", "MR9", "MR4"], "subject": ["s1", "s1", "s2", "s2"]}
).assign(visit=[1, 2, 1, 2], age=[30, 32, 50, 52])


def test_the_command_joins_files_that_spell_ids_and_numbers_differently(tmp_path, capsys):
    first = text(tmp_path / "a.csv", "participant_id,age\nsub-01,10.5\nsub-02,20\nsub-03,30\n")
    second = text(tmp_path / "b.csv", "ID;iq;age\n3;90,5;30\n1;110,5;10,5\n")
    root = folder(tmp_path, networks())
    traits = nrr.load(root, [first, second]).traits
    np.testing.assert_array_equal(traits, [[10.5, 110.5], [20, np.nan], [30, 90.5]])
    flags = ["--traits", str(first), "--traits", str(second), "--json"]
    assert main(["inspect", str(root), *flags]) == 0
    assert [x["name"] for x in json.loads(capsys.readouterr().out)["traits"]] == ["age", "iq"]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("ids", "repeats"),
    [
        (["s1_ses-1", "s1_ses-2", "s2_ses-1", "s2_ses-2"], True),
        (["s1_1", "s1_2", "s2_1", "s2_2"], True),
        (SCANS["scan_id"], True),
        (SCANS["scan_id"], False),
    ],
)
def test_a_persons_row_spreads_over_their_scans_and_a_visits_goes_to_its_own(ids, repeats, order):
    stack = dict(zip(ids, networks(4), strict=True))
    traits = nrr.load(stack, [SCANS, PEOPLE, VISITS][::order], repeats=repeats).traits
    assert traits["iq"].tolist() == [11, 12, 21, 22]
    assert traits["age"].tolist() == [30, 32, 50, 52]
    assert "".join(traits["sex"]) == "MMFF"
    assert traits["subject"].tolist() == ["s1", "s1", "s2", "s2"]


def test_by_position_is_for_the_first_table_and_the_others_follow_its_ids():
    first = pd.DataFrame({"id": ["a", "b", "c"], "age": [1, 2, 3]})
    second = pd.DataFrame({"id": ["c", "a", "b"], "iq": [3, 1, 2]})
    refused("--by-position", networks(), [first, second])
    traits = nrr.load(networks(), [first, second], by_position=True).traits
    assert traits.to_dict("list") == {"age": [1, 2, 3], "iq": [1, 2, 3]}


def test_tables_of_different_people_fill_each_others_gaps(tmp_path):
    north = pd.DataFrame({"id": [1, 2], "age": [10, 20], "sex": ["M", "M"]})
    south = pd.DataFrame({"id": [3], "age": [30], "sex": ["male"]})
    with pytest.warns(nrr.NrrWarning, match="no row in any trait table: sub-04"):
        cohort = nrr.load(folder(tmp_path, networks(4)), [north, south])
    assert cohort.traits.to_dict("list") == {"age": [10, 20, 30], "sex": ["M"] * 3}


def test_columns_that_clash_must_agree():
    stack = dict(zip(["s1", "s2"], networks(2), strict=True))
    alike = PEOPLE.assign(sex=["female", None])
    assert nrr.load(stack, [PEOPLE, alike]).traits["sex"].tolist() == ["M", "F"]
    other = PEOPLE.assign(sex=["F", "F"])
    refused("trait table 2, row 2, has F, where another table has M", stack, [PEOPLE, other])
    renamed = other.rename(columns={"sex": "gender"})
    assert list(nrr.load(stack, [PEOPLE, renamed]).traits) == ["sex", "gender"]


def test_a_table_of_other_ids_is_refused_and_not_dropped():
    stack = dict(zip(["s1", "s2"], networks(2), strict=True))
    refused("is in the column 'id' of trait table 2", stack, [PEOPLE, {"id": ["x7", "x8"]}])


def test_each_table_may_have_its_own_header_for_the_ids():
    stack = dict(zip(["s1", "s2"], networks(2), strict=True))
    cohort = nrr.load(stack, [PEOPLE, {"who": ["s2", "s1"], "iq": [2, 1]}], id_column="who")
    assert cohort.traits["iq"].tolist() == [1, 2] and noted(cohort, "'who'")
    refused("Did you mean 'subject'", stack, [PEOPLE, PEOPLE], id_column="subjet")
