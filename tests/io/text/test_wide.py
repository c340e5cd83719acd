"""A table of traits and a column for each edge gives named regions and its own traits."""

import numpy as np
import pandas as pd
import pytest
import rdata

import nrr_torch as nrr
from tests.io.text.test_text import VARIATIONS
from tests.io.writers import NAMES, networks, refused, same, text

pytestmark = pytest.mark.filterwarnings("error")
STACK = networks(8, family="continuous")
TRAITS = {"Group": list("pcpcpcpc"), "age_years": [20.5, 21, 22, 23, 24, 25, 26, 27]}
SCHAEFER = [f"7Networks_{side}H_Vis_{n}" for side in "LR" for n in (1, 2, 10)]
LOWER = [(a, b) for b in range(6) for a in range(b)]


def wide(names=NAMES, pattern="{}.{}", pairs=LOWER, stack=STACK, **traits):
    edges = {pattern.format(names[a], names[b]): stack[:, a, b] for a, b in pairs}
    return pd.DataFrame({**traits, **TRAITS, **edges})


def check(cohort, names=NAMES):
    same(cohort, STACK)
    assert cohort.regions["name"].tolist() == names
    assert cohort.traits.to_dict("list") == TRAITS


@pytest.mark.parametrize("names", [NAMES, SCHAEFER, [f"ctx-lh-{x}" for x in "abcdef"]])
@pytest.mark.parametrize("pattern", ["{}.{}", "{}_{}", "{}-{}", "{} to {}", "{}<->{}", "{}__{}"])
def test_a_region_s_name_may_hold_the_separator(names, pattern):
    check(nrr.load(wide(names, pattern)), names)


@pytest.mark.parametrize(
    "pairs", [sorted(LOWER), [(b, a) for a, b in LOWER], list(np.ndindex(6, 6))]
)
@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (NAMES, "fc_{}_{}"),
        (NAMES, "{}_{}_z"),
        (NAMES, "('{}', '{}')"),
        (list("123456"), "X{}.{}"),
        (list("abcdef"), "{}|{}"),
    ],
)
def test_the_names_and_not_the_order_place_the_edges(pairs, names, pattern):
    check(nrr.load(wide(names, pattern, pairs)), names)


def test_shuffled_columns_keep_their_edges():
    cohort = nrr.load(wide().sample(frac=1, axis=1, random_state=0))
    order = [NAMES.index(name) for name in cohort.regions["name"]]
    same(cohort, STACK[:, order][:, :, order])


@pytest.mark.parametrize("variation", sorted(VARIATIONS.keys() - {"header case"}))
def test_saved_another_way_it_reads_the_same(tmp_path, variation):
    sample = wide(pattern="{}~{}").to_csv(index=False)
    check(nrr.load(text(tmp_path / "a.csv", VARIATIONS[variation](sample))))


def test_r_and_excel_hold_one_too(tmp_path):
    frame = wide().astype({"Group": "category"})
    rdata.write_rda(tmp_path / "a.rda", {"study": frame, "alpha": np.array([0.05])})
    check(nrr.load(tmp_path / "a.rda"))
    frame.to_excel(tmp_path / "a.xlsx")
    check(nrr.load(tmp_path / "a.xlsx"))


def test_its_ids_pair_it_with_another_table_and_may_repeat(tmp_path):
    wide(id=[f"{n:03}" for n in range(8)]).to_csv(path := tmp_path / "a.csv", index=False)
    cohort = nrr.load(path, {"id": range(7, -1, -1), "iq": range(8)})
    assert cohort.traits["iq"].to_dict() == {f"{n:03}": 7 - n for n in range(8)}
    scans = wide(id=list("aabbccdd"), Session=["1st", "2nd"] * 4)
    refused("--repeats", scans)
    assert nrr.load(scans, repeats=True).traits["subject"].tolist() == list("aabbccdd")


def test_both_directions_are_kept_apart():
    arrows = networks(8, directed=True)
    table = wide(pairs=[(a, b) for a, b in np.ndindex(6, 6) if a != b], stack=arrows)
    same(nrr.load(table, directed=True), arrows)


def test_what_the_names_leave_open_needs_a_choice():
    refused("--omitted", wide(pairs=LOWER[:-1]))
    assert nrr.load(wide(pairs=LOWER[:-1]), omitted="unobserved").networks.isnan().sum() == 16
    both = wide(pattern="fa_{}_{}").join(2 * wide(pattern="md_{}_{}").iloc[:, 2:])
    refused("fa, md, as in --key", both)
    same(nrr.load(both, key="md"), 2 * STACK)


def test_a_stray_word_is_named(tmp_path):
    table = wide().astype(object)
    table.iloc[2, 3] = "failed"
    table.to_csv(tmp_path / "a.csv", index=False)
    refused("line 4, has 'failed' for the edge 'L_front.L_temp'", tmp_path / "a.csv")


def test_numbered_columns_are_a_triangle_and_the_rest_traits(tmp_path):
    stack = networks(8, 10)
    edges = pd.DataFrame(stack[:, *np.triu_indices(10, 1)]).rename(columns=lambda n: f"V{n + 1}")
    pd.DataFrame(TRAITS).join(edges).to_csv(path := tmp_path / "a.csv", index=False)
    refused("--vector-order", path)
    same(cohort := nrr.load(path, vector_order="upper"), stack)
    assert cohort.traits.to_dict("list") == TRAITS


def test_edges_may_be_the_rows(tmp_path):
    wide().iloc[:, 2:].set_axis([f"s{n}" for n in range(8)]).T.to_csv(tmp_path / "a.csv")
    same(cohort := nrr.load(tmp_path / "a.csv"), STACK)
    assert cohort.regions["name"].tolist() == NAMES


@pytest.mark.parametrize("index", [True, False])
def test_a_matrix_whose_labels_look_like_edges_is_a_matrix(tmp_path, index):
    labels = [f"{a}_{b}" for a in "123" for b in "123"]
    (matrix,) = stack = networks(1, 9)
    pd.DataFrame(matrix, labels, labels).to_csv(tmp_path / "a.csv", index=index)
    same(nrr.load(tmp_path / "a.csv"), stack)


def test_decimals_are_not_the_names_of_edges(tmp_path):
    content = "Title\n,a,b,c,d\na,0,0.1,1.2,0.2\nb,0.1,0,3,4\nc,1.2,3,0,5\nd,0.2,4,5,0\n"
    assert nrr.load(text(tmp_path / "a.csv", content)).regions["name"].tolist() == list("abcd")


def test_ids_under_an_unusual_header_still_pair_a_second_table():
    ids = [f"P{n}" for n in range(8)]
    table = pd.DataFrame({"id": ids, "iq": range(8)})[::-1]
    assert nrr.load(wide(Name=ids), table).traits["iq"].tolist() == list(range(8))
    assert list(nrr.load(wide(Nr=range(3, 11)), id_column="Nr").traits.index[:2]) == ["3", "4"]


def test_a_misspelt_edge_is_named():
    table = wide().rename(columns={"L_front.L_temp": "L_front.L_tmp"})
    refused("such as L_front with L_temp", table)


def test_a_header_that_comes_below_some_subjects_is_refused(tmp_path):
    header = "age,a.b,a.c,a.d,b.c,b.d,c.d,7\n"
    subject = "20,0.5,0.25,0.5,0.75,0.5,0.25,1\n"
    path = text(tmp_path / "a.csv", subject + header + 9 * subject)
    refused("a.csv seems to have a column for each edge", path)
