"""Each network gets its own subject's traits, or the user is asked."""

import numpy as np
import pandas as pd
import pytest
import rdata

import nrr_torch as nrr
from tests.io.writers import folder, networks, noted, refused, same, text

pytestmark = pytest.mark.filterwarnings("error")
STACK = networks()


@pytest.mark.parametrize(
    ("pattern", "spelling"),
    [
        ("sub-{:02}.csv", "sub-{:02}"),
        ("sub-{:02}.csv", "{}"),
        ("sub-{:02}.csv", "{}.0"),
        ("sub-{:02}.csv", " SUB_{:03} "),
        ("{:03}.csv", "sub-{:03}"),
        ("subject{}.txt", "{}"),
        ("conn{}.csv", "{}"),
        ("study7_M{}_1_dti.csv", "m{}"),
        ("CON_{:02}_fa.csv", "CON_{:02}"),
        ("{}/fdt_network_matrix", "{}"),
        ("P{0}/dwi/P{0}_connectome.csv", "P{}"),
        ("sub-{0}/ses-1/dwi/sub-{0}_ses-1_atlas-aal_relmat.csv", "{}"),
    ],
)
def test_ids_are_matched_however_they_are_spelt(tmp_path, pattern, spelling):
    root = folder(tmp_path / "nets", STACK, [pattern.format(n) for n in (1, 2, 10)])
    rows = "".join(f"{n},{spelling.format(n)}\n" for n in (10, 1, 2))
    cohort = nrr.load(root, text(root / "table.csv", "number,Subject ID\n" + rows))
    same(cohort, STACK)
    assert cohort.traits["number"].tolist() == [1, 2, 10]


@pytest.mark.parametrize("ids", [["CON_1", "CON_2", "CON_3"], ["PAT_11", "PAT_12", "PAT_13"]])
def test_ids_that_are_only_alike_are_not_matched(tmp_path, ids):
    root = folder(tmp_path, STACK, ["PAT_1.csv", "PAT_2.csv", "PAT_3.csv"])
    refused("No network's id", root, pd.DataFrame({"id": ids, "age": [1, 2, 3]}))


def test_who_was_left_out_is_said(tmp_path):
    traits = pd.DataFrame({"age": [40, 30, 10]}, ["sub-04", "sub-03", "sub-01"])
    with pytest.warns(nrr.NrrWarning, match="1 network with no row in the trait table: sub-02"):
        cohort = nrr.load(folder(tmp_path, STACK), traits)
    same(cohort, STACK[[0, 2]])
    assert cohort.traits["age"].to_dict() == {"sub-01": 10, "sub-03": 30}
    assert noted(cohort, "with no network: sub-04")


def test_an_excluded_subject_is_not_read(tmp_path):
    text(folder(tmp_path, STACK) / "sub-02.csv", "")
    refused("sub-02.csv is empty", tmp_path)
    same(nrr.load(tmp_path, exclude="sub-02"), STACK[[0, 2]])
    refused("There is no subject to exclude named 'sub-09'", tmp_path, exclude=["sub-09"])


def test_position_is_used_only_when_neither_side_has_ids():
    assert noted(nrr.load(STACK, {"age": [3, 1, 2]}), "by position")
    refused("3 networks, but the trait table has 2 rows", STACK, {"age": [3, 1]})


@pytest.mark.parametrize(
    "traits",
    [
        pd.DataFrame({"participant_id": [3, 1, 2], "age": [1, 2, 3]}),
        pd.DataFrame({"who": ["k3", "k1", "k2"], "age": [1, 2, 3]}),
        pd.DataFrame({"hcp": [100307, 100206, 100408], "age": [1, 2, 3]}),
        pd.DataFrame({"age": [3, 1, 2]}).sort_values("age"),
    ],
)
def test_ids_in_the_table_alone_need_a_flag(traits):
    refused("--by-position (by_position=True)", STACK, traits)
    assert nrr.load(STACK, traits, by_position=True).traits["age"].tolist() == [1, 2, 3]


def test_ids_in_the_files_alone_need_a_flag(tmp_path):
    root = folder(tmp_path, STACK, ["s1.csv", "s2.csv", "s10.csv"])
    refused("--by-position", root, {"age": [1, 2, 10]})
    cohort = nrr.load(root, {"age": [1, 2, 10]}, by_position=True)
    assert cohort.traits["age"].to_dict() == {"s1": 1, "s2": 2, "s10": 10}
    with pytest.warns(nrr.NrrWarning, match="kept in the order given"):
        cohort = nrr.load(sorted(root.iterdir()), {"age": [1, 10, 2]}, by_position=True)
    assert cohort.traits["age"].to_dict() == {"s1": 1, "s2": 2, "s10": 10}


def test_a_trait_or_a_row_number_is_never_taken_for_the_id(tmp_path):
    root = folder(tmp_path / "nets", STACK)
    refused("--id-column", root, {"score": [3, 1, 2], "age": [7, 8, 9]})
    refused("--id-column", root, text(tmp_path / "t.csv", ",age\n1,7\n2,8\n3,9\n"))


def test_two_columns_of_ids_need_a_choice(tmp_path):
    traits = {"subject": [1, 2, 3], "scan_id": [2, 3, 1], "age": [10, 20, 30]}
    refused("subject, scan_id, as in --id-column", folder(tmp_path, STACK), traits)
    assert nrr.load(tmp_path, traits, id_column="scan_id").traits["age"].tolist() == [30, 10, 20]


def test_two_ids_in_a_file_name_need_a_choice(tmp_path):
    root = folder(tmp_path, STACK, ["scan_1_of_2.csv", "scan_2_of_3.csv", "scan_3_of_1.csv"])
    traits = {"id": [1, 2, 3], "age": [10, 20, 30]}
    refused("--id-pattern", root, traits)
    assert nrr.load(root, traits, id_pattern=r"of_(\d+)").traits["age"].tolist() == [20, 30, 10]


def test_counting_from_zero_is_not_paired_with_counting_from_one(tmp_path):
    root = folder(tmp_path, STACK, ["net_0.csv", "net_1.csv", "net_2.csv"])
    refused("one from 0 and the other from 1", root, {"id": [1, 2, 3], "age": [10, 20, 30]})


def test_a_data_frame_keeps_its_types():
    traits = pd.DataFrame({"site": ["1", "2", "1"], "arm": pd.Categorical([2, 1, 2])})
    assert nrr.load(STACK, traits).traits.dtypes.equals(traits.dtypes)


def test_two_rows_for_a_subject_are_refused(tmp_path):
    traits = {"id": ["1", "2", "3", "sub-02"], "age": [1, 2, 3, 4]}
    refused("2 rows for the subject sub-02: row 2, row 4", folder(tmp_path, STACK), traits)


def test_position_against_the_ids_is_warned_of(tmp_path):
    traits = {"id": [2, 1, 3], "age": [1, 2, 3]}
    with pytest.warns(nrr.NrrWarning, match="ids in another order"):
        nrr.load(folder(tmp_path, STACK), traits, by_position=True)


def test_a_data_frame_beside_the_networks_is_paired_by_id(tmp_path):
    frame = pd.DataFrame({"id": ["c", "a", "b"], "age": [3.0, 1.0, 2.0]}).astype({"id": object})
    saved = {"A": STACK.transpose(1, 2, 0), "ids": np.array(list("abc")), "covariates": frame}
    rdata.write_rda(tmp_path / "study.RData", saved)
    assert nrr.load(tmp_path / "study.RData").traits["age"].to_dict() == {"a": 1, "b": 2, "c": 3}


def test_traits_beside_the_networks_check_the_table(tmp_path):
    np.savez(tmp_path / "study.npz", A=STACK, age=[1, 2, 3], iq=[90, 100, 110])
    with pytest.warns(nrr.NrrWarning, match="'age' was given twice"):
        cohort = nrr.load(tmp_path / "study.npz", {"age": [2, 1, 3]})
    assert cohort.traits.to_dict("list") == {"age": [2, 1, 3], "iq": [90, 100, 110]}


def test_a_workbook_of_several_tables_needs_a_choice(tmp_path):
    path = tmp_path / "traits.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, ages in (("first", [1, 2, 3]), ("second", [4, 5, 6])):
            frame = pd.DataFrame({"id": [1, 2, 3], "age": ages})
            frame.to_excel(book, sheet_name=name, index=False, startrow=1, startcol=1)
    root = folder(tmp_path / "nets", STACK)
    refused("first, second, as in --traits-sheet", root, path)
    assert nrr.load(root, path, traits_sheet="second").traits["age"].tolist() == [4, 5, 6]


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("sub-NDARINV{}XY_conn.txt", "NDAR_INV{}XY"),
        ("NDAR_INV{}XY_conn.txt", "sub-NDARINV{}XY"),
        ("subCon{}.txt", "con_{}"),
        ("sub-01{:03}.txt", "01_{:03}"),
        ("sub-002S{:04}.txt", "002_S_{:04}"),
    ],
)
def test_ids_match_across_separators(tmp_path, name, spelling):
    root = folder(tmp_path, STACK, [name.format(n) for n in (1, 2, 3)])
    traits = {"src_subject_id": [spelling.format(n) for n in (3, 1, 2)], "age": [30, 10, 20]}
    assert nrr.load(root, traits).traits["age"].tolist() == [10, 20, 30]
    same(nrr.load(root, traits, exclude=spelling.format(2)), STACK[[0, 2]])
    with pytest.warns(nrr.NrrWarning, match="each other's traits"):
        nrr.load(root, traits, by_position=True)


def test_separators_that_tell_two_ids_apart_are_kept():
    ids = ["a_bc", "ab_c", "1_12"]
    traits = {"id": ["ab_c", "a_bc", "11_2"], "age": [2, 1, 3]}
    with pytest.warns(nrr.NrrWarning, match="no row in the trait table: 1_12"):
        cohort = nrr.load(dict(zip(ids, STACK, strict=True)), traits)
    assert cohort.traits["age"].to_dict() == {"a_bc": 1, "ab_c": 2}


@pytest.mark.parametrize("ids", [["siteA1", "siteA2", "siteA3"], ["0", "1", "2"]])
def test_position_is_advised_only_where_the_ids_bear_it_out(tmp_path, ids):
    root = folder(tmp_path, STACK)
    refused("--by-position", root, {"id": ids})
    nrr.load(root, {"id": ids}, by_position=True)
    assert "position" not in refused("trait table", root, {"id": ids[::-1]})
    with pytest.warns(nrr.NrrWarning, match="each other's traits"):
        nrr.load(root, {"id": ids[::-1]}, by_position=True)
    assert "--by-position" not in refused("3 networks and 2 rows", STACK, {"id": ids[:2]})


def test_excluding_another_subject_does_not_hide_a_shift(tmp_path):
    refused("one from 0", folder(tmp_path, STACK), {"id": [0, 1, 2]}, exclude="sub-01")
    same(nrr.load(tmp_path, {"id": [0, 1, 2]}, exclude="sub-03"), STACK[:2])


@pytest.mark.parametrize(
    "rows",
    [
        ["patient,38", "control,22", "patient,36"],
        ["control,38", "Patient,22", "control,36"],
        ["case,M", "control,F", "control,F"],
        ["mouse,38", "rat,22", "mouse,36"],
    ],
)
def test_a_value_that_could_be_a_header_is_a_value(rows, tmp_path):
    traits = nrr.load(networks(), text(tmp_path / "t.csv", "\n".join(["kind,other", *rows]))).traits
    assert [f"{kind},{other}" for kind, other in traits.to_numpy()] == rows


def test_a_column_that_holds_the_ids_exactly_beats_one_that_holds_them_loosely():
    stack = dict(zip(["s1_1", "s1_2", "s11"], networks(), strict=True))
    table = {"id": ["s11", "s1_2", "s1_1"], "subject": ["S-1-1", "S-1-2", "S-11"], "age": [3, 2, 1]}
    assert nrr.load(stack, table).traits["age"].tolist() == [1, 2, 3]
